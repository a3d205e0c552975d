/** Where a workload runs. The same workload code drives simulated clients, real mounts and any other folder. */
import type { ClientStatus, Settings } from "../../cachemgr/index.js";
import type { OpenMode } from "../../library/files.js";
import type { Clock } from "../../platform/clock.js";

export interface FolderStat {
  readonly size: number;
  isFile(): boolean;
  isDirectory(): boolean;
}

export interface FolderFile {
  /** Fills `into` unless the file ends first. Returns the count. */
  read(into: Uint8Array, position: number): Promise<number>;
  write(data: Uint8Array, position: number): Promise<void>;
  truncate(size: number): Promise<void>;
  stat(): Promise<FolderStat>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** A tree of files. Paths are relative to its root, and a failure's `code` is an errno name. */
export interface Folder {
  open(path: string, flag: OpenMode): Promise<FolderFile>;
  readFile(path: string): Promise<Buffer>;
  writeFile(path: string, data: Uint8Array): Promise<void>;
  stat(path: string): Promise<FolderStat>;
  readdir(path: string): Promise<string[]>;
  mkdir(path: string, options?: { recursive?: boolean }): Promise<void>;
  unlink(path: string): Promise<void>;
  rmdir(path: string): Promise<void>;
  rename(from: string, to: string): Promise<void>;
  utimes(path: string, atime: Date, mtime: Date): Promise<void>;
}

/** A client with a cache of its own, empty at first. */
export interface Station {
  readonly folder: Folder;
  /** Until the server has all that was closed. Rejects if it refused anything. */
  sync(): Promise<void>;
  status(): Promise<ClientStatus>;
  configure(settings: Settings): Promise<void>;
  /** Changes the link, to a SPEC or to none, so that set-up need not be slow. A trace starts from its beginning. */
  reshape(link: string | undefined): Promise<void>;
  share(path: string, status: "shared" | "unshared" | "auto"): Promise<void>;
  makeGroup(name: string, paths: readonly string[]): Promise<void>;
  /** Stops the client, which gives up its promises. Does not wait for its log. */
  close(): Promise<void>;
}

/** One server, empty at first, and its clients. */
export interface Testbed {
  /** The only source of time for a workload. */
  readonly clock: Clock;
  station(name: string, options?: { link?: string; settings?: Settings }): Promise<Station>;
}

/** `mounted` has real sockets and mounts, with each link emulated inside its client. `tc` shapes them in the kernel. */
export type TestbedKind = "simulated" | "mounted" | "tc";

export interface TestbedOptions {
  readonly kind: TestbedKind;
  readonly seed: number;
  /** Ends the run, which then cleans up and rejects. */
  readonly signal?: AbortSignal;
}
