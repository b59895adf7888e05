import { defaults } from 'pg';

export type TimeKeyType = 'date' | 'timestamp' | 'timestamptz';

// With a year of four digits or more in front, every DateStyle reads a date alike. More than six decimals are left
// out, since the server rounds them through a float.
const ISO =
  /^(\d{4,7})-(\d\d)-(\d\d)(?:[ T](\d\d):(\d\d)(?::(\d\d)(?:\.(\d{1,6}))?)?(?: ?(Z|[+-]\d\d(?:\d\d|:\d\d(?::\d\d)?)?))?)?(?: (AD|BC))?$/;
const MAX_OFFSET_HOURS = 15;

const DAY_MS = 86_400_000;
const DAY = 86_400_000_000n;
const SECOND = 1_000_000n;
const EPOCH_MS = Date.UTC(2000, 0, 1);
/** The calendar repeats after 400 years, which brings any year within the range of a Date. */
const CYCLE_YEARS = 400;
const CYCLE_DAYS = 146_097;

/** The finite values are from `first` up to `end`. The lowest and highest of the integer type stand for infinity. */
const DATES = { first: -2_451_545n, end: 2_145_031_949n, infinity: 2n ** 31n - 1n };
const TIMESTAMPS = { first: -2_451_545n * DAY, end: 106_751_983n * DAY, infinity: 2n ** 63n - 1n };

export function isTimeKeyType(type: string | undefined): type is TimeKeyType {
  return type === 'date' || type === 'timestamp' || type === 'timestamptz';
}

/**
 * The number that the server stores: days since 2000 for a date, and microseconds otherwise. Undefined unless every
 * session reads the text as that one value.
 */
export function timeNumberOf(type: TimeKeyType, text: string): bigint | undefined {
  const { first, end, infinity } = type === 'date' ? DATES : TIMESTAMPS;
  if (text === 'infinity') return infinity;
  if (text === '-infinity') return -infinity - 1n;
  const match = ISO.exec(text);
  if (!match) return undefined;
  const [, year, month, day, hour = '0', minute = '0', second = '0', fraction = '', zone, era] = match;
  if (Number(year) === 0 || (type === 'timestamptz' && zone === undefined)) return undefined;
  const days = daysOf(era === 'BC' ? 1 - Number(year) : Number(year), Number(month), Number(day));
  const seconds = secondsOf(Number(hour), Number(minute), Number(second), 23);
  const offset = offsetOf(zone);
  if (days === undefined || seconds === undefined || offset === undefined) return undefined;
  // A date ignores the time that it is given, and a timestamp the offset.
  const time = (seconds - (type === 'timestamptz' ? offset : 0)) * 1e6 + Number(fraction.padEnd(6, '0'));
  const number = type === 'date' ? BigInt(days) : BigInt(days) * DAY + BigInt(time);
  return number >= first && number < end ? number : undefined;
}

/** The canonical key for a stored number: what the server prints under DateStyle ISO and TimeZone UTC. */
export function timeKeyOf(type: TimeKeyType, number: bigint): string {
  const { infinity } = type === 'date' ? DATES : TIMESTAMPS;
  if (number >= infinity) return 'infinity';
  if (number < -infinity) return '-infinity';
  const time = type === 'date' ? 0n : ((number % DAY) + DAY) % DAY;
  const days = Number(type === 'date' ? number : (number - time) / DAY);
  const cycles = Math.floor(days / CYCLE_DAYS);
  const moment = new Date(EPOCH_MS + (days - cycles * CYCLE_DAYS) * DAY_MS + Number(time / SECOND) * 1000);
  const year = moment.getUTCFullYear() + cycles * CYCLE_YEARS;
  const iso = moment.toISOString();
  const fraction = `.${digits(Number(time % SECOND), 6)}`.replace(/\.?0*$/, '');
  const clock = type === 'date' ? '' : ` ${iso.slice(11, 19)}${fraction}${type === 'timestamptz' ? '+00' : ''}`;
  return withYear(year, `${iso.slice(4, 10)}${clock}`);
}

/** A canonical key as a column with `precision` decimals stores it. Halves round away from the year 2000. */
export function roundedTimeKey(type: TimeKeyType, key: string, precision: number): string {
  const number = timeNumberOf(type, key);
  if (number === undefined || type === 'date' || key.endsWith('infinity')) return key;
  const step = 10n ** BigInt(6 - precision);
  return timeKeyOf(type, ((number + (number < 0n ? -step : step) / 2n) / step) * step);
}

/** What pg sends for a Date: the time on this process's clock, with an offset in whole minutes. */
export function textOfDate(date: Date): string {
  const inUtc = defaults.parseInputDatesAsUTC === true;
  const [year, month, day, hour, minute, second] = inUtc
    ? [
        date.getUTCFullYear(),
        date.getUTCMonth(),
        date.getUTCDate(),
        date.getUTCHours(),
        date.getUTCMinutes(),
        date.getUTCSeconds(),
      ]
    : [date.getFullYear(), date.getMonth(), date.getDate(), date.getHours(), date.getMinutes(), date.getSeconds()];
  const offset = inUtc ? 0 : -date.getTimezoneOffset();
  const zone = `${offset < 0 ? '-' : '+'}${digits(Math.floor(Math.abs(offset) / 60))}:${digits(Math.abs(offset) % 60)}`;
  const clock = `${digits(hour)}:${digits(minute)}:${digits(second)}.${digits(date.getMilliseconds(), 3)}`;
  return withYear(year, `-${digits(month + 1)}-${digits(day)}T${clock}${zone}`);
}

function daysOf(year: number, month: number, day: number): number | undefined {
  const cycles = Math.floor((year - 2000) / CYCLE_YEARS);
  const midnight = new Date(Date.UTC(year - cycles * CYCLE_YEARS, month - 1, day));
  if (midnight.getUTCMonth() !== month - 1) return undefined;
  return (midnight.getTime() - EPOCH_MS) / DAY_MS + cycles * CYCLE_DAYS;
}

function secondsOf(hours: number, minutes: number, seconds: number, maxHours: number): number | undefined {
  return hours <= maxHours && minutes < 60 && seconds < 60 ? hours * 3600 + minutes * 60 + seconds : undefined;
}

function offsetOf(zone: string | undefined): number | undefined {
  if (zone === undefined || zone === 'Z') return 0;
  const packed = zone.replaceAll(':', '');
  const part = (at: number): number => Number(packed.slice(at, at + 2));
  const seconds = secondsOf(part(1), part(3), part(5), MAX_OFFSET_HOURS);
  return seconds !== undefined && zone.startsWith('-') ? -seconds : seconds;
}

/** There is no year 0: it is 1 BC. */
function withYear(year: number, rest: string): string {
  return year < 1 ? `${digits(1 - year, 4)}${rest} BC` : `${digits(year, 4)}${rest}`;
}

function digits(number: number, width = 2): string {
  return String(number).padStart(width, '0');
}
