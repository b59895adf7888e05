// For pgyard's other packages. It is not published, so these names may change.
export { PlanPreview, type Outcome, type OutcomeOf } from './pool/plan-preview';
export { optionsFromEnvironment } from './config/environment';
export { CopySource } from './driver/copy-source';
export { inFailedTransaction, serverError } from './driver/server-error';
export { answerAtTurnEnd } from './driver/turn-end';
export type { RawRow } from './driver/wire';
export { FIRST_UNFIXED_OID } from './executors/scatter/description';
export type { Description } from './pipeline/describe';
export { checkNeedsNoBlock, withPositionIn } from './pipeline/run-script';
export { openRawClient } from './pool/pool';
export type { RawCall, RawClient, RawResult } from './pool/raw-client';
export type { RowOutlet } from './session/row-outlet';
