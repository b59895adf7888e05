import { driverFor, type Pool } from 'pgyard';
import { DataSource, type DataSourceOptions } from 'typeorm';

export function connect(pool: Pool, entities: DataSourceOptions['entities']): Promise<DataSource> {
  return new DataSource({ type: 'postgres', driver: driverFor(pool), entities }).initialize();
}
