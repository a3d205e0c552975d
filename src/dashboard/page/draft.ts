const PAUSE_MS = 100;

/** A value that the user is changing. It shows at once, and only the latest of a quick run of changes is sent. */
export class Draft<Value> {
  /** Undefined once the page's state has caught up with it, or it has been refused. */
  value: Value | undefined;

  constructor(
    private readonly send: (value: Value) => Promise<unknown>,
    private readonly redraw: () => void,
  ) {}

  set(value: Value): void {
    const isSending = this.value !== undefined;
    this.value = value;
    this.redraw();
    if (!isSending) void this.flush();
  }

  private async flush(): Promise<void> {
    for (let sent: Value | undefined; this.value !== undefined && sent !== this.value; ) {
      sent = this.value;
      // The pause keeps a drag well under the limit on requests.
      await Promise.all([this.send(sent), new Promise((resolve) => setTimeout(resolve, PAUSE_MS))]);
    }
    this.value = undefined;
    this.redraw();
  }
}
