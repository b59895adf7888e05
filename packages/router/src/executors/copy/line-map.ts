/** More lines than a shard's socket and its buffer of rows hold, unless they are only a few bytes each. */
const KEPT = 2 ** 20;

/** Which of the caller's lines each of one shard's latest lines was. */
export class LineMap {
  /** It grows to `KEPT`, since most loads are small and each shard has one. */
  private lines = new Uint32Array(256);
  private count = 0;
  private latest = 0;

  constructor(private readonly table: string) {}

  /** The shard counts `length` lines for what ends on the caller's `line`. */
  add(line: number, length: number): void {
    while (this.lines.length < KEPT && this.count + length >= this.lines.length) {
      const longer = new Uint32Array(this.lines.length * 2);
      longer.set(this.lines);
      this.lines = longer;
    }
    for (let left = length; left > 0; left--) this.lines[++this.count % KEPT] = line;
    this.latest = line;
  }

  /** Puts the caller's line into the context of a shard's error or notice, and gives it. */
  correct(report: { where?: string | undefined }): number | undefined {
    const where = `\n${report.where ?? ''}`;
    const lead = `\nCOPY ${this.table}, `;
    const at = where.indexOf(lead) + lead.length;
    // The word for a line is in the server's language.
    const [whole = '', word, digits] = (at >= lead.length && /^(\D*)(\d+)/.exec(where.slice(at))) || [];
    if (digits === undefined) return undefined;
    const line = this.callerLine(Number(digits));
    report.where = `${where.slice(1, at)}${word}${line ?? `${digits} of the shard's part`}${where.slice(at + whole.length)}`;
    return line;
  }

  callerLine(shardLine: number): number | undefined {
    if (shardLine > this.count) return this.latest + shardLine - this.count;
    if (shardLine <= this.count - KEPT) return undefined;
    // Only the low 32 bits are stored.
    return this.latest - ((this.latest - (this.lines[shardLine % KEPT] ?? 0)) >>> 0);
  }
}
