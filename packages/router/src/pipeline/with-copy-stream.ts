import { asError } from '@pgyard/errors';
import { unsupported, type Statement } from '@pgyard/planner';
import { CopySink, type CopyToStream } from '../driver/copy-sink';
import { StreamCopySource, type CopyFromStream } from '../driver/stream-copy-source';
import { isCopyStream } from '../driver/submittables';
import { markSubmitted, type Answer, type Request } from '../session/request';

type Run = () => Promise<Answer>;

/** False once `withCopyStream` has it, as when the statement is planned again. */
export function hasCopyStream({ submittable, copy }: Request, { action }: Statement): boolean {
  return action.kind === 'copy' && !action.onServer && !copy && submittable !== undefined && isCopyStream(submittable);
}

/** Runs a COPY like any other statement, and tells its stream the outcome only once that is final. */
export async function withCopyStream(request: Request, statement: Statement, run: Run): Promise<undefined> {
  const stream: object = request.submittable ?? {};
  const isFrom = statement.action.kind === 'copy' && statement.action.from;
  if (request.state === 'abandoned') return;
  if (!((isFrom ? 'write' : 'read') in stream)) {
    throw unsupported(
      `this stream cannot ${isFrom ? 'feed a COPY FROM' : 'take the rows of a COPY TO'}.`,
      `make it with the ${isFrom ? 'from' : 'to'}() of pg-copy-streams.`,
    );
  }
  const copy = isFrom ? new StreamCopySource(stream as CopyFromStream) : new CopySink(stream as CopyToStream);
  request.copy = copy;
  let rowCount: number;
  try {
    rowCount = (await run())?.rowCount ?? 0;
  } catch (error) {
    process.nextTick(() => copy.fail(asError(error)));
    throw error;
  } finally {
    markSubmitted(request);
  }
  process.nextTick(() => copy.succeed(rowCount));
}
