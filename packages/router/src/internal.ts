// For pgyard's other packages. It is not published, so these names may change.
export { PlanPreview, type Outcome } from './pool/plan-preview';
