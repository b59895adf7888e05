import './augment';
import { addRouteMethods } from './route-methods';
import { migrateOnPrimary } from './migrations';

export { KnexClient, poolOf } from './knex-client';

addRouteMethods();
migrateOnPrimary();
