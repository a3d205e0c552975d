import type { FileSystem } from "../cachemgr/file-system.js";
import type { Logger } from "../platform/platform.js";
import { messageOf } from "../protocol/errors.js";
import { IN_HEADER_BYTES, Opcode } from "./abi.js";
import { attributeOperations } from "./attribute-operations.js";
import type { Context, Features, Handlers } from "./context.js";
import { dataOperations } from "./data-operations.js";
import type { Channel } from "./device.js";
import { directoryOperations } from "./directory-operations.js";
import { Errno, errnoOf } from "./errno.js";
import { negotiate } from "./init.js";
import { interrupt } from "./interrupts.js";
import { Invalidator } from "./invalidator.js";
import { KernelCache } from "./kernel-cache.js";
import { lockOperations } from "./lock-operations.js";
import { Mappings } from "./mappings.js";
import { nameOperations } from "./name-operations.js";
import { NodeTable } from "./nodes.js";
import type { Notifier } from "./notifier.js";
import { openOperations } from "./open-operations.js";
import { PendingRequests } from "./pending-requests.js";
import { Request } from "./request.js";
import { Retries } from "./retries.js";
import { within } from "./within.js";
import { xattrOperations } from "./xattr-operations.js";

/** How long requests that were interrupted by the end of the session get to finish. */
const CLOSING_MS = 2000;

export interface SessionOptions {
  readonly fs: FileSystem;
  readonly channel: Channel;
  readonly notifier: Notifier;
  readonly logger: Logger;
  /** Called when `INIT` has been answered, with the reason if it was refused. */
  readonly onInit: (refusal?: unknown) => void;
}

/** One connection with the kernel: hands each request to its operation, and sees that it is answered exactly once. */
export class Session {
  readonly nodes = new NodeTable();
  private readonly pending = new PendingRequests();
  private readonly retries = new Retries();
  private readonly features: Features = { expireOnly: false, delegatesSetIdClearing: false };
  private readonly handlers: Handlers;
  private state: "open" | "closing" | "closed" = "open";

  constructor(private readonly options: SessionOptions) {
    const { fs, notifier } = options;
    const { nodes, retries, features } = this;
    const invalidator = new Invalidator(fs, nodes, this.pending, notifier, features);
    const cache = new KernelCache(nodes, notifier, invalidator);
    const mappings = new Mappings(nodes, notifier);
    const context: Context = { fs, nodes, cache, mappings, invalidator, retries, features };
    this.handlers = {
      ...nameOperations(context),
      ...attributeOperations(context),
      ...xattrOperations(context),
      ...directoryOperations(context),
      ...openOperations(context),
      ...dataOperations(context),
      ...lockOperations(context),
      [Opcode.init]: (request) => this.init(request),
      [Opcode.destroy]: (request) => request.succeed(),
    };
    fs.observe(invalidator);
  }

  receive(buffer: Buffer, length: number): Promise<void> | undefined {
    const { channel, logger } = this.options;
    if (length < IN_HEADER_BYTES) {
      logger.error({ length }, "a request from the kernel has no header");
      channel.recycle(buffer);
      return undefined;
    }
    const request = new Request(channel, buffer, length);
    const served = this.takeNotice(request) ? undefined : this.serve(request, buffer);
    if (!request.holdsBuffer) channel.recycle(buffer);
    return served;
  }

  /** Ends every request and releases every file. Requests must still be passed in until this resolves. */
  async close(): Promise<void> {
    this.state = "closing";
    const waiting = this.pending.all();
    const ended = this.pending.ended(waiting);
    for (const request of waiting) request.interrupt();
    await within(CLOSING_MS, ended);
    for (const request of waiting) request.fail(Errno.ENOTCONN);
    await this.options.notifier.close();
    this.state = "closed";
    this.releaseFiles();
  }

  /** Handles the messages that get no reply, and returns whether this was one. */
  private takeNotice(request: Request): boolean {
    try {
      if (request.opcode === Opcode.forget) {
        this.nodes.forget(request.nodeId, request.u64(0));
      } else if (request.opcode === Opcode.batchForget) {
        for (let index = 0, count = request.u32(0); index < count; index++) {
          this.nodes.forget(request.u64(8 + index * 16), request.u64(16 + index * 16));
        }
      } else if (request.opcode === Opcode.interrupt) {
        // Requests are read in order, so one that is not pending has been answered.
        const interrupted = this.pending.get(request.u64(0));
        if (interrupted !== undefined) interrupt(interrupted);
      } else {
        return false;
      }
    } catch (error) {
      this.options.logger.warn(
        { opcode: request.opcode, cause: messageOf(error) },
        "malformed message from the kernel",
      );
    }
    return true;
  }

  private async serve(request: Request, buffer: Buffer): Promise<void> {
    const handler = this.handlers[request.opcode];
    if (this.state !== "open") return request.fail(Errno.ENOTCONN);
    if (handler === undefined) return request.fail(Errno.ENOSYS);
    this.pending.add(request);
    try {
      await handler(request);
    } catch (error) {
      this.fail(request, error);
    }
    this.pending.remove(request);
    if (request.holdsBuffer) this.options.channel.recycle(buffer);
    if (this.isClosed) this.releaseFiles();
  }

  private get isClosed(): boolean {
    return this.state === "closed";
  }

  private fail(request: Request, error: unknown): void {
    const errno = errnoOf(error);
    if (errno === undefined) this.options.logger.error({ opcode: request.opcode, err: error }, "a request failed");
    if (errno === Errno.ESTALE) this.retries.note(request.thread);
    request.fail(errno ?? Errno.EIO);
  }

  private init(request: Request): void {
    try {
      Object.assign(this.features, negotiate(request));
      this.options.onInit();
    } catch (error) {
      request.fail(Errno.EPROTO);
      this.options.onInit(error);
    }
  }

  /** The kernel sends no `RELEASE` for files that were open, or only just closed, when the connection ended. */
  private releaseFiles(): void {
    for (const file of this.nodes.openFiles()) {
      this.nodes.detach(file);
      try {
        file.handle.release();
      } catch (error) {
        this.options.logger.error({ id: file.node.id, err: error }, "cannot release a file");
      }
    }
  }
}
