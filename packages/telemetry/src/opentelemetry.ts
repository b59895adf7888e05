import { context, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import type { Attributes, Span, Tracer, TracerProvider } from '@opentelemetry/api';
import type { Pool, StatementEvent } from '@pgyard/router';

import { subscribe } from './subscribe';

/** The options of `traceStatements`. */
export interface TracingOptions {
  /** Makes the tracer. Default: the provider that is registered with `@opentelemetry/api`. */
  readonly tracerProvider?: TracerProvider | undefined;
}

type Note = readonly [name: string, attributes: Attributes, at: number];

/** Bounds memory: a commit can be reported after its statement has ended, and that note is never collected. */
const MAX_NOTED_STATEMENTS = 10_000;

/** Gives each of the pool's statements a span, with a child span for each node. Returns a function that stops it. */
export function traceStatements(pool: Pool, { tracerProvider }: TracingOptions = {}): () => void {
  const tracer = (tracerProvider ?? trace.getTracerProvider()).getTracer('pgyard');
  const notes = new Map<number, Note[]>();
  const note = ({ id, at }: { id: number; at: number }, name: string, attributes: Attributes): void => {
    notes.set(id, [...(notes.get(id) ?? []), [name, attributes, at]]);
    const [oldest = id] = notes.keys();
    if (notes.size > MAX_NOTED_STATEMENTS) notes.delete(oldest);
  };
  return subscribe(pool, {
    retry: (event) => note(event, 'pgyard.retry', { 'pgyard.node': event.node, 'pgyard.cause': event.cause }),
    fallback: (event) => note(event, 'pgyard.fallback', { 'pgyard.node': event.node, 'pgyard.cause': event.cause }),
    commit: (event) =>
      note(event, 'pgyard.commit', { 'pgyard.shards': [...event.shards], 'pgyard.outcome': event.outcome }),
    statement(event) {
      const noted = notes.get(event.id) ?? [];
      notes.delete(event.id);
      record(tracer, event, noted);
    },
  });
}

// The pool emits in its caller's async context, so the active span is the right parent.
function record(tracer: Tracer, event: StatementEvent, notes: readonly Note[]): void {
  const { at, durationMs, sql, nodes, errorCode, foundBy } = event;
  const operation = /^[a-z]+/i.exec(sql)?.[0].toUpperCase();
  const span = tracer.startSpan(operation ?? 'postgresql', {
    kind: SpanKind.CLIENT,
    startTime: at - durationMs,
    attributes: {
      'db.system.name': 'postgresql',
      'db.operation.name': operation,
      'db.query.text': sql,
      'pgyard.shards': [...new Set(nodes.map(({ shard }) => shard))],
      ...(foundBy && { 'pgyard.found_by': foundBy }),
    },
  });
  for (const [name, attributes, time] of notes) span.addEvent(name, attributes, time);
  const parent = trace.setSpan(context.active(), span);
  for (const { shard, node, role, reason, ...visit } of nodes) {
    const attributes = { 'pgyard.shard': shard, 'pgyard.node': node, 'pgyard.role': role, 'pgyard.reason': reason };
    const child = tracer.startSpan(`${role} of ${shard}`, { startTime: visit.at, attributes }, parent);
    end(child, visit.at + visit.durationMs, visit.errorCode);
  }
  end(span, at, errorCode);
}

function end(span: Span, at: number, errorCode: string | undefined): void {
  if (errorCode !== undefined) span.setAttribute('error.type', errorCode).setStatus({ code: SpanStatusCode.ERROR });
  span.end(at);
}
