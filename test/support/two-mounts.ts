import { closeSync, mkdirSync, openSync, readSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, beforeEach } from "vitest";
import { Cluster, type Device } from "./cluster.js";

/** One server and two devices for a whole suite, with a fresh folder for each test. */
export class TwoMounts {
  cluster!: Cluster;
  laptop!: Device;
  office!: Device;
  private folders = 0;

  constructor() {
    beforeAll(async () => {
      this.cluster = new Cluster();
      await this.cluster.startServer();
      [this.laptop, this.office] = await Promise.all([this.cluster.mount("laptop"), this.cluster.mount("office")]);
    });
    beforeEach(() => {
      this.folders++;
      mkdirSync(this.here());
    });
    afterAll(() => this.cluster.close());
  }

  /** A path in the test's folder, on the laptop. */
  readonly here = (name = ""): string => join(this.laptop.path, `test-${this.folders}`, name);

  /** The same, in the office. */
  readonly there = (name = ""): string => join(this.office.path, `test-${this.folders}`, name);

  readonly shell = (script: string): Promise<string> => this.cluster.shell(script, this.here());

  /** Runs in the office, once the laptop has sent everything. */
  readonly shellThere = async (script: string): Promise<string> => {
    await this.laptop.sync();
    return this.cluster.shell(script, this.there());
  };
}

export async function withFile(path: string, flags: string, use: (fd: number) => unknown): Promise<void> {
  const fd = openSync(path, flags);
  try {
    await use(fd);
  } finally {
    closeSync(fd);
  }
}

/** Up to a megabyte from the start of an open file. */
export function textOf(fd: number): string {
  const data = Buffer.alloc(2 ** 20);
  return data.toString("utf8", 0, readSync(fd, data, 0, data.length, 0));
}
