/** For tests of the stores. */
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { connect, createServer, type Socket } from "node:net";
import { tmpdir } from "node:os";
import { onTestFinished } from "vitest";

/** A new folder, which goes when the test ends. */
export function temporaryFolder(): string {
  const folder = mkdtempSync(`${tmpdir()}/mfs-store-`);
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return folder;
}

/** Relays TCP to a port on loopback. `filter` gives what is passed on of each piece, and may destroy `socket`. */
export class TcpRelay {
  filter: (data: Buffer, direction: "request" | "reply", socket: Socket) => Buffer | undefined = (data) => data;
  private readonly sockets = new Set<Socket>();
  private readonly server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port: this.target, host: "127.0.0.1", noDelay: true });
    this.pipe(near, far, "request");
    this.pipe(far, near, "reply");
  });

  constructor(private readonly target: number) {}

  /** Gives its port. */
  async listen(): Promise<number> {
    await once(this.server.listen(0, "127.0.0.1"), "listening");
    return this.server.address().port;
  }

  get connections(): number {
    return this.sockets.size / 2;
  }

  async close(): Promise<void> {
    for (const socket of this.sockets) socket.destroy();
    await once(this.server.close(), "close");
  }

  private pipe(from: Socket, to: Socket, direction: "request" | "reply"): void {
    this.sockets.add(from);
    from.on("data", (data) => to.write(this.filter(data, direction, from) ?? ""));
    from.on("error", () => {});
    from.on("close", () => {
      this.sockets.delete(from);
      to.end();
    });
  }
}
