/** Work that every router repeats while its pool is open. It never keeps the process alive. */
export class BackgroundTask {
  isStopped = false;
  private timer: NodeJS.Timeout | undefined;

  /** `work` must not reject. */
  constructor(
    private readonly everyMs: number,
    private readonly work: () => Promise<void>,
  ) {}

  start(): void {
    if (this.isStopped) return;
    // Jittered, so that routers which started together do not all work together.
    const delayMs = this.everyMs * (0.5 + Math.random());
    this.timer = setTimeout(() => void this.work().then(() => this.start()), delayMs).unref();
  }

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.timer);
  }
}
