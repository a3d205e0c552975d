import { once } from "node:events";
import { chmodSync, rmSync } from "node:fs";
import { createServer, type Server, type Socket } from "node:net";
import { SetupError } from "../../protocol/errors.js";
import { describeError } from "../lifetime.js";
import type { Step } from "../progress.js";
import { type Progress, type Reply, type Request, requestSchema } from "./messages.js";
import { openSocketPath, type SocketPath } from "./socket-path.js";

const MAX_CONNECTIONS = 64;
/** Enough for the paths of a full group. */
const MAX_REQUEST_BYTES = 4 * 1024 * 1024;
/** For a peer to send its request, and to take its reply. */
const PEER_PATIENCE_MS = 5000;
const PROGRESS_INTERVAL_MS = 250;

export interface Controlled {
  /** `signal` is aborted when the command hangs up. The latest step given to `report` goes out with the progress. */
  handle(request: Request, signal: AbortSignal, report: (step: Step) => void): Promise<unknown>;
  progress(): Progress;
}

function readLine(socket: Socket): Promise<string> {
  return new Promise((resolve, reject) => {
    let received = "";
    const refuse = (): void => reject(new SetupError("the request is unfinished or too long; send one line of JSON"));
    const onData = (text: string): void => {
      received += text;
      if (received.length > MAX_REQUEST_BYTES) refuse();
      else if (text.includes("\n")) resolve(received.slice(0, received.indexOf("\n")));
      else return;
      socket.off("data", onData).setTimeout(0);
    };
    socket.setEncoding("utf8").on("data", onData).once("close", refuse).setTimeout(PEER_PATIENCE_MS, refuse);
  });
}

function parseRequest(line: string): Request {
  try {
    return requestSchema.parse(JSON.parse(line));
  } catch {
    throw new SetupError("the mount does not understand this request; use the version of mfs that mounted it");
  }
}

/** The mount's end of the control socket. */
export class ControlListener {
  private readonly server: Server = createServer((socket) => this.accept(socket));
  private readonly conversations = new Set<Promise<void>>();
  private socketPath?: SocketPath;

  constructor(private readonly controlled: Controlled) {
    this.server.maxConnections = MAX_CONNECTIONS;
  }

  /** The caller holds the cache's lock, so a socket that is already there is a dead one. */
  async listen(cacheDirectory: string): Promise<void> {
    this.socketPath = openSocketPath(cacheDirectory);
    const { path } = this.socketPath;
    rmSync(path, { force: true });
    const mask = process.umask(0o077);
    try {
      this.server.listen({ path, exclusive: true });
    } finally {
      process.umask(mask);
    }
    await once(this.server, "listening");
    chmodSync(path, 0o600);
    // Running out of descriptors costs one command its connection, not the mount its life.
    this.server.on("error", () => {});
  }

  /** Removes the socket. Call it before giving up the cache's lock, after which the name is the next mount's. */
  stopListening(): void {
    this.server.close();
    this.socketPath?.close();
    this.socketPath = undefined;
  }

  /** Resolves when every request has had its reply. */
  async finished(): Promise<void> {
    await Promise.all(this.conversations);
  }

  private accept(socket: Socket): void {
    socket.on("error", () => {});
    const conversation = this.converse(socket).finally(() => this.conversations.delete(conversation));
    this.conversations.add(conversation);
  }

  private async converse(socket: Socket): Promise<void> {
    const hangUp = new AbortController();
    const closed = new Promise((resolve) => socket.once("close", resolve)).then(() => hangUp.abort());
    const send = (reply: Reply<unknown>): void => void socket.write(`${JSON.stringify(reply)}\n`);
    let step: Step | undefined;
    const report = (latest: Step): void => {
      step = latest;
    };
    const ticker = setInterval(() => {
      if (socket.writable && socket.writableLength === 0) send({ progress: { ...this.controlled.progress(), step } });
    }, PROGRESS_INTERVAL_MS);
    try {
      const line = readLine(socket);
      send({ result: (await this.controlled.handle(parseRequest(await line), hangUp.signal, report)) ?? null });
    } catch (error) {
      send({ error: describeError(error) });
    }
    clearInterval(ticker);
    socket.setTimeout(PEER_PATIENCE_MS, () => socket.destroy()).destroySoon();
    await closed;
  }
}
