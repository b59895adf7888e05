// What routers and commands agree on about changes of the schema. Releases on both sides of an upgrade read these.

/** Routers listen here, on the home shard. */
export const SCHEMA_CHANNEL = 'pgyard_schema';
/** With a hold's id and a number after it, this asks for the held ids up to that number. Any other payload means DDL. */
export const IDS_PAYLOAD = 'ids ';
/** The class of the advisory lock that a listener holds, and exchanges for another once it has heard. */
export const SCHEMA_LISTENER_CLASS = 0x5067_5363;
/** A listener also holds (this, the newest catalog format that it reads), unless that is format 1. */
export const FORMAT_LOCK_CLASS = 0x7068_0002;
/** A router that has not been notified checks the schema again within this time. */
export const SCHEMA_TRUST_MS = 3000;
