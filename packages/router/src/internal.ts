// For pgyard's other packages. It is not published, so these names may change.
export { PlanPreview, type Outcome, type OutcomeOf } from './pool/plan-preview';
