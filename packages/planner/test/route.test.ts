import { loadParser } from '../src/sql/parse';
import { planPair } from './support/plan-pair';

beforeAll(loadParser);

test.each([[{ text: 'select 1', route: { tagret: 'primary' } }], [{ text: '/* pgyard: target */ select 1' }]])(
  'a route that is wrong is refused: %j',
  ({ text, route }) => {
    expect(planPair({ sql: text, given: { route } }).refusal).toMatchObject({ code: 'PGYARD_ROUTE_INVALID' });
  },
);
