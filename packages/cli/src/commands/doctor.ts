import { CHECK_NAMES, diagnose, SEVERITIES, type CheckName, type Severity } from '@pgyard/admin';
import { InvalidArgumentError, Option, type Command } from 'commander';

import { findCluster, ReportedFailure, type Context, type SourceOptions } from '../io/context';
import { wholeNumber } from '../flags/whole-number';

interface DoctorArguments extends SourceOptions {
  readonly failOn: Severity;
  readonly only?: readonly CheckName[];
  readonly skip?: readonly CheckName[];
  readonly processes: number;
  readonly poolMax: number;
  readonly slowMs: number;
  readonly timeout: number;
}

export function addDoctor(program: Command, context: Context): void {
  program
    .command('doctor')
    .description('look for what is wrong with the cluster, and say how to fix it')
    .addOption(
      new Option('--fail-on <severity>', 'exit with 1 on a finding this grave').choices(SEVERITIES).default('warning'),
    )
    .option('--only <checks>', `run just these, of: ${CHECK_NAMES.join(', ')}`, checkNames)
    .option('--skip <checks>', 'leave these out', checkNames)
    .option('--processes <n>', 'how many processes have a pool', wholeNumber(1, 1_000_000), 1)
    .option('--pool-max <n>', "each pool's max", wholeNumber(1, 1_000_000), 10)
    .option('--slow-ms <ms>', 'the mean time from which a statement is slow', wholeNumber(0, 86_400_000), 1000)
    .option('--timeout <seconds>', 'for each statement', wholeNumber(1, 86_400), 60)
    .action((_options, command: Command) => doctor(command.optsWithGlobals<DoctorArguments>(), context));
}

async function doctor(options: DoctorArguments, { terminal, output }: Context): Promise<void> {
  const { failOn, only = CHECK_NAMES, skip = [], processes, poolMax, slowMs, timeout } = options;
  const checks = only.filter((name) => !skip.includes(name));
  const source = await findCluster(options, terminal);
  const { nodes, findings } = await diagnose(source, { checks, processes, poolMax, slowMs, timeoutMs: timeout * 1000 });
  const ok = findings.every(({ severity }) => SEVERITIES.indexOf(severity) > SEVERITIES.indexOf(failOn));
  output.result({ ok, checks, findings });
  for (const { severity, check, message, fix } of findings) {
    output.lines(`${severity} (${check}): ${message}`, `  fix: ${fix}`, '');
  }
  const counted = (count: number, noun: string): string => `${count || 'no'} ${noun}${count === 1 ? '' : 's'}`;
  output.lines(
    `Ran ${counted(checks.length, 'check')} on ${counted(nodes, 'node')}: ${counted(findings.length, 'finding')}.`,
  );
  if (!ok) throw new ReportedFailure();
}

function checkNames(text: string, earlier: readonly CheckName[] = []): CheckName[] {
  const named = text.split(',').map((given) => {
    const name = CHECK_NAMES.find((known) => known === given.trim());
    if (name) return name;
    throw new InvalidArgumentError(`Give some of ${CHECK_NAMES.join(',')}.`);
  });
  return [...earlier, ...named];
}
