import type { Node } from '../nodes/node';

interface Waiting<T> {
  readonly item: T;
  readonly answer: (outcome: boolean) => void;
}

/** Sends one batch at a time to each node, so that the items which come up meanwhile share a statement and its commit. */
export class Batches<T> {
  /** Has an entry for as long as a batch is under way. */
  private readonly queues = new Map<Node, Waiting<T>[]>();

  /** `send` gives those of the items that succeeded, and never rejects. */
  constructor(private readonly send: (node: Node, items: T[]) => Promise<readonly T[]>) {}

  add(node: Node, item: T): Promise<boolean> {
    return new Promise((answer) => {
      if (!this.queues.get(node)?.push({ item, answer })) this.start(node, [{ item, answer }]);
    });
  }

  private start(node: Node, batch: readonly Waiting<T>[]): void {
    const next: Waiting<T>[] = [];
    this.queues.set(node, next);
    void this.send(
      node,
      batch.map(({ item }) => item),
    ).then((succeeded) => {
      if (next.length > 0) this.start(node, next);
      else this.queues.delete(node);
      for (const { item, answer } of batch) answer(succeeded.includes(item));
    });
  }
}
