import { optionsFromEnvironment } from '../src/config/environment';

describe('options from the environment', () => {
  it.each([{}, { PGYARD_REPLICAS: ' ', PGYARD_SHARDING: '', PGYARD_OPTIONS: '' }])('are none for %j', (env) => {
    expect(optionsFromEnvironment(env)).toEqual({});
  });

  it.each([
    ['postgres://a', ['postgres://a']],
    ['postgres://a,postgresql://b:5433/shop', ['postgres://a', 'postgresql://b:5433/shop']],
    [' postgres://a ,\n postgres://b, ', ['postgres://a', 'postgres://b']],
    ['postgres://app:x,y@a postgres://b', ['postgres://app:x,y@a', 'postgres://b']],
  ])('split the replicas %j', (PGYARD_REPLICAS, replicas) => {
    expect(optionsFromEnvironment({ PGYARD_REPLICAS })).toEqual({ replicas });
  });

  it.each([
    ['1', true],
    ['True', true],
    ['0', false],
    ['off', false],
  ])('read PGYARD_SHARDING=%s', (PGYARD_SHARDING, sharding) => {
    expect(optionsFromEnvironment({ PGYARD_SHARDING })).toEqual({ sharding });
  });

  it('put the other two variables over PGYARD_OPTIONS', () => {
    const PGYARD_OPTIONS = '{"maxLagMs":100,"sharding":true,"replicas":["postgres://a"]}';
    expect(optionsFromEnvironment({ PGYARD_OPTIONS, PGYARD_SHARDING: '0', PGYARD_REPLICAS: 'postgres://b' })).toEqual({
      maxLagMs: 100,
      sharding: false,
      replicas: ['postgres://b'],
    });
  });

  it.each([
    ['PGYARD_SHARDING', 'secret'],
    ['PGYARD_REPLICAS', 'app:secret@host'],
    ['PGYARD_OPTIONS', '{"password":secret}'],
    ['PGYARD_OPTIONS', '["secret"]'],
    ['PGYARD_OPTIONS', 'null'],
  ])('refuse %s=%s without repeating it', (name, value) => {
    const read = () => optionsFromEnvironment({ [name]: value });
    expect(read).toThrow(expect.objectContaining({ code: 'PGYARD_OPTION_INVALID' }));
    expect(read).toThrow(`the variable ${name} is not valid.`);
  });
});
