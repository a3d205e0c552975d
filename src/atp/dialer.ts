import type { Clock, Timer } from "../platform/clock.js";
import type { Initiator, Session } from "./handshake.js";
import { FORMAT_VERSION } from "./limits.js";

const FIRST_RETRY_MS = 250;
const MAX_RETRY_MS = 1000;
/** A hint can be forged, so a genuine answer gets this long to overrule it. */
const HINT_PATIENCE_MS = 1500;
/** Each costs a key exchange to check. */
const MAX_BAD_ANSWERS_PER_HELLO = 8;

export class ConnectError extends Error {
  override readonly name = "ConnectError";

  /** `payload` is the listener's own refusal. There is none when the peer speaks another version of ATP. */
  constructor(
    readonly code: "ETIMEDOUT" | "EWRONGKEY" | "EREFUSED" | "ECANCELED",
    message: string,
    readonly payload?: Buffer,
  ) {
    super(message);
  }
}

export interface DialOptions {
  readonly timeoutMs: number;
  readonly signal?: AbortSignal;
}

export interface DialEvents {
  send(hello: Buffer): void;
  /** Exactly one of these two is called. */
  accepted(session: Session, roundTripMs: number): void;
  failed(error: ConnectError): void;
}

/** One attempt to connect: repeats the hello until it is answered, or gives up. */
export class Dialer {
  private readonly startMs: number;
  private readonly timers: Timer[] = [];
  private retry: Timer | undefined;
  private hinted: ConnectError | undefined;
  private badAnswers = 0;

  constructor(
    private readonly clock: Clock,
    private readonly initiator: Initiator,
    private readonly options: DialOptions,
    private readonly events: DialEvents,
  ) {
    this.startMs = clock.nowMs();
    const silence = `no answer came in ${options.timeoutMs} ms`;
    this.timers.push(
      clock.after(options.timeoutMs, () => this.fail(this.hinted ?? new ConnectError("ETIMEDOUT", silence))),
    );
    options.signal?.addEventListener("abort", this.cancel);
    this.sendHello(FIRST_RETRY_MS);
  }

  readonly cancel = (): void => this.fail(new ConnectError("ECANCELED", "the attempt to connect was cancelled"));

  onAnswer(datagram: Buffer): void {
    if (this.badAnswers >= MAX_BAD_ANSWERS_PER_HELLO) return;
    const session = this.initiator.readAnswer(datagram);
    if (!session) this.badAnswers++;
    else if (session.peer.accept) {
      this.stop();
      this.events.accepted(session, Math.min(this.clock.nowMs() - this.startMs, MAX_RETRY_MS));
    } else this.fail(new ConnectError("EREFUSED", "the peer refused the connection", session.peer.payload));
  }

  onHint(datagram: Buffer): void {
    const version = this.hinted ? undefined : this.initiator.readHint(datagram);
    if (version === undefined) return;
    const hinted =
      version === FORMAT_VERSION
        ? new ConnectError("EWRONGKEY", "the peer does not have the expected key")
        : new ConnectError("EREFUSED", `the peer speaks ATP version ${version}, and this is version ${FORMAT_VERSION}`);
    this.hinted = hinted;
    this.timers.push(this.clock.after(HINT_PATIENCE_MS, () => this.fail(hinted)));
  }

  private sendHello(waitMs: number): void {
    this.badAnswers = 0;
    this.events.send(this.initiator.hello);
    this.retry = this.clock.after(waitMs, () => this.sendHello(Math.min(2 * waitMs, MAX_RETRY_MS)));
  }

  private fail(error: ConnectError): void {
    this.stop();
    this.events.failed(error);
  }

  private stop(): void {
    for (const timer of this.timers) timer.cancel();
    this.retry?.cancel();
    this.options.signal?.removeEventListener("abort", this.cancel);
  }
}
