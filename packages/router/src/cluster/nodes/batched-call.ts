import { TEXT_ROWS, type TextRows } from '../../driver/connection';
import { Settings } from '../../config/settings';
import { CONTROL_TIMEOUT_MS, NOBODY, takeControl } from './control';
import type { Node } from './node';
import type { NodeConnection } from './node-connection';
import type { NodePool } from './node-pool';

/** A function in schema `pgyard` that gives one value, and whose callers have another way if it fails. */
export interface CallSpec<Args> {
  readonly name: string;
  readonly types: readonly string[];
  poolOf(node: Node): NodePool;
  /** How long a caller waits for a node at most. */
  readonly patienceMs: number;
  /** The order of the calls in one statement, if they take locks. */
  readonly order?: (a: Args, b: Args) => number;
  /** It relies on the settings of its connection, which a pooler does not keep. */
  readonly needsSession?: boolean;
}

/** The function's value as text. Undefined if the node failed or was slow, whether or not it ran the call. */
export type CallResult = string | null | undefined;

interface Call<Args> {
  readonly args: Args;
  readonly answer: (result: CallResult) => void;
}

/** Sends each node one statement at a time, so that the calls which come up meanwhile share the next, and its commit. */
export class BatchedCall<Args extends readonly unknown[]> {
  private readonly queues = new WeakMap<Node, Queue<Args>>();

  constructor(private readonly spec: CallSpec<Args>) {}

  /** Never rejects. */
  on(node: Node, args: Args): Promise<CallResult> {
    const queue = this.queues.get(node) ?? new Queue(this.spec, node);
    this.queues.set(node, queue);
    return new Promise((answer) => queue.add({ args, answer }));
  }
}

/** These calls lie on a statement's way, so one timer serves them all, and an idle connection costs no promise. */
class Queue<Args extends readonly unknown[]> {
  private waiting: Call<Args>[] = [];
  private sent: { readonly calls: Call<Args>[]; readonly at: number; connection?: NodeConnection } | undefined;
  private isOverdue = false;
  private timer: NodeJS.Timeout | undefined;
  private readonly pool: NodePool;
  private readonly oneSql: string;
  private readonly manySql: string;

  constructor(
    private readonly spec: CallSpec<Args>,
    private readonly node: Node,
  ) {
    const { name, types } = spec;
    const arrays = types.map((type, at) => `($${at + 1}::pg_catalog.${type}[])`);
    this.pool = spec.poolOf(node);
    this.oneSql = `select pgyard.${name}(${types.map((_, at) => `$${at + 1}`).join(', ')})`;
    this.manySql = `select pgyard.${name}(${arrays.map((array) => `${array}[at]`).join(', ')})
      from pg_catalog.generate_subscripts(${arrays[0]}, 1) at`;
  }

  add(call: Call<Args>): void {
    if (this.isOverdue) return call.answer(undefined);
    this.waiting.push(call);
    if (!this.sent) this.start();
  }

  private start(): void {
    const { order, patienceMs } = this.spec;
    const calls = this.waiting;
    this.waiting = [];
    this.sent = { calls, at: performance.now() };
    if (order && calls.length > 1) calls.sort((a, b) => order(a.args, b.args));
    const idle = this.pool.takeIdle(Settings.NONE, NOBODY);
    if (idle) this.send(idle, calls);
    else {
      takeControl(this.node, this.pool).then(
        (connection) => this.send(connection, calls),
        () => this.finish([]),
      );
    }
    if (!this.timer) this.lookIn(patienceMs);
  }

  private send(connection: NodeConnection, calls: readonly Call<Args>[]): void {
    const end = (rows: TextRows): void => (this.pool.give(connection), this.finish(rows));
    if (connection.isPooled && this.spec.needsSession) return end([]);
    if (this.sent) this.sent.connection = connection;
    const [{ args }, another] = calls as [Call<Args>, Call<Args>?];
    const text = another ? this.manySql : this.oneSql;
    const values = another ? args.map((_, at) => calls.map((call) => call.args[at])) : [...args];
    connection.start(text, values, TEXT_ROWS, (error, result) => end(error ? [] : (result.rows as TextRows)), {
      stored: connection.storedAs(text),
    });
  }

  private finish(rows: TextRows): void {
    const calls = this.sent?.calls ?? [];
    this.sent = undefined;
    this.isOverdue = false;
    if (this.waiting.length > 0) this.start();
    calls.forEach(({ answer }, at) => answer(rows[at]?.[0]));
  }

  /** After a stall of the event loop timers fire before sockets are read, so the sockets get their turn first. */
  private lookIn(ms: number): void {
    this.timer = setTimeout(() => setImmediate(() => this.look()), ms).unref();
  }

  private look(): void {
    const { sent, spec } = this;
    this.timer = undefined;
    if (!sent) return;
    const waitedMs = performance.now() - sent.at;
    if (waitedMs < spec.patienceMs) return this.lookIn(spec.patienceMs - waitedMs);
    this.isOverdue = true;
    for (const { answer } of [...sent.calls, ...this.waiting.splice(0)]) answer(undefined);
    this.lookIn(spec.patienceMs);
    if (waitedMs >= CONTROL_TIMEOUT_MS) void sent.connection?.close();
  }
}
