/** `s3rver` on loopback, in a process of its own, with its objects in a temporary folder. */
import { type ChildProcess, fork } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { freePort, stopChild } from "./services.js";

const BUCKET = "mfs-test";

export class TestS3 {
  private child: ChildProcess | undefined;
  private prefixes = 0;

  private constructor(
    private readonly directory: string,
    readonly port: number,
  ) {}

  /** A running service with one bucket. */
  static async create(): Promise<TestS3> {
    const service = new TestS3(mkdtempSync(`${tmpdir()}/mfs-s3-`), await freePort());
    await service.start();
    return service;
  }

  /** For `openChunkStores`, or to lay over a server's environment. It hides any AWS settings of whoever runs the tests. */
  get env(): Record<string, string> {
    return {
      AWS_ENDPOINT_URL: `http://127.0.0.1:${this.port}`,
      AWS_ENDPOINT_URL_S3: "",
      AWS_REGION: "us-east-1",
      AWS_ACCESS_KEY_ID: "S3RVER",
      AWS_SECRET_ACCESS_KEY: "S3RVER",
      AWS_SESSION_TOKEN: "",
      AWS_CONFIG_FILE: "/dev/null",
      AWS_SHARED_CREDENTIALS_FILE: "/dev/null",
      AWS_EC2_METADATA_DISABLED: "true",
    };
  }

  /** An `s3://` URL with nothing under it. */
  newLocation(): string {
    return `s3://${BUCKET}/test${++this.prefixes}`;
  }

  /** Resolves when it listens, on the same port and with the same objects as before. */
  async start(): Promise<void> {
    if (this.child) return;
    // s3rver makes the tokens of paged listings with DES.
    const execArgv = ["--openssl-legacy-provider"];
    // This file also runs compiled, from a sibling of `bench`.
    const program = new URL("../../bench/stores/s3-process.mjs", import.meta.url);
    const child = fork(program, [this.directory, String(this.port), BUCKET], { execArgv });
    await new Promise((resolve, reject) => {
      child.once("message", resolve);
      child.once("exit", () => reject(new Error("s3rver did not start")));
    });
    this.child = child;
  }

  async stop(): Promise<void> {
    const { child } = this;
    this.child = undefined;
    await stopChild(child, "SIGTERM");
  }

  async close(): Promise<void> {
    await this.stop();
    rmSync(this.directory, { recursive: true });
  }
}
