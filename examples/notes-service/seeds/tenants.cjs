exports.seed = async (knex) => {
  const tenants = Array.from({ length: 10 }, (_, index) => ({ id: index + 1, name: `Tenant ${index + 1}` }));
  await knex('tenant').insert(tenants).onConflict('id').ignore();
};
