import { driverFor, type Pool } from 'pgyard';
import { Sequelize } from 'sequelize';

export function connect(pool: Pool): Sequelize {
  return new Sequelize({ dialect: 'postgres', dialectModule: driverFor(pool), logging: false });
}
