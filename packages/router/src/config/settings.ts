export type SettingValues = readonly (readonly [name: string, value: string | null])[];

/** Who the session runs as. They are set last, since they may take away the right to set the rest. */
export const IDENTITY_SETTINGS = ['session_authorization', 'role'];

const UNITS_MS: Readonly<Record<string, number>> = { s: 1000, min: 60_000, h: 3_600_000, d: 86_400_000 };

/** Reads a duration as SHOW prints it. */
export function millisecondsOf(shown: string): number {
  const amount = parseInt(shown);
  return amount * (UNITS_MS[shown.slice(String(amount).length)] ?? 1) || 0;
}

/** The settings that a client has changed from what its connections start with. Immutable. */
export class Settings {
  static readonly NONE = new Settings(new Map());

  /** The same for equal settings. */
  readonly key: string;

  private constructor(readonly values: ReadonlyMap<string, string>) {
    this.key = values.size === 0 ? '' : JSON.stringify([...values].sort(([a], [b]) => (a < b ? -1 : 1)));
  }

  /** A null value removes the setting. */
  with(changes: SettingValues): Settings {
    const values = new Map(this.values);
    for (const [name, value] of changes) {
      if (value === null) values.delete(name);
      else values.set(name, value);
    }
    return new Settings(values);
  }

  /** A custom setting cannot be removed again: once reset it reads as '', where a new connection gives NULL. */
  canBecome(wanted: Settings): boolean {
    if (this.key === wanted.key) return true;
    return [...this.values.keys()].every((name) => !name.includes('.') || wanted.values.has(name));
  }

  /** What to set, in order, to get from these settings to `wanted`. Null resets. */
  stepsTo(wanted: Settings): SettingValues {
    const names = new Set([...this.values.keys(), ...wanted.values.keys()]);
    const changed = [...names].filter(
      (name) => !IDENTITY_SETTINGS.includes(name) && this.values.get(name) !== wanted.values.get(name),
    );
    const step = (name: string): SettingValues[number] => [name, wanted.values.get(name) ?? null];
    return [
      ...IDENTITY_SETTINGS.filter((name) => this.values.has(name)).map((name) => [name, null] as const),
      ...changed.map(step),
      ...IDENTITY_SETTINGS.filter((name) => wanted.values.has(name)).map(step),
    ];
  }
}
