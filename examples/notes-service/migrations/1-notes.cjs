exports.up = async (knex) => {
  await knex.schema.createTable('tenant', (table) => {
    table.integer('id').primary();
    table.text('name').notNullable();
  });
  await knex.schema.createTable('note', (table) => {
    table.integer('tenant_id').notNullable().references('tenant.id');
    table.bigIncrements('id', { primaryKey: false });
    table.text('body').notNullable();
    table.primary(['tenant_id', 'id']);
  });
};

exports.down = (knex) => knex.schema.dropTable('note').dropTable('tenant');
