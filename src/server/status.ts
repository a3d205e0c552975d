/** What a server reports of itself. All is plain data, fit for JSON. */
import type { DeviceWait, Holdings } from "../consistency/server/census.js";
import type { DiskSpace } from "../platform/disk.js";
import type { Measurements } from "../protocol/measurements.js";

export interface ClientReport extends Readonly<Holdings> {
  readonly deviceName: string;
  readonly user: string;
  /** `silent`: it has a session, but owes an answer or a renewal. `away`: it has none. */
  readonly state: "connected" | "silent" | "away" | "revoked";
  /** While it has a session. */
  readonly address?: string;
  readonly roundTripMs?: number;
  /** Absent if it has made no call since the server started. The counts too are since then. */
  readonly lastCallAgoMs?: number;
  readonly calls: number;
  readonly pulls: number;
  readonly sentBytes: number;
  readonly receivedBytes: number;
}

export interface VolumeReport {
  readonly name: string;
  /** Each is absent where the server does not know it. */
  readonly files?: number;
  readonly usedBytes?: number;
  readonly quotaBytes?: number;
  readonly snapshots?: number;
  /** The address of the server that serves it. */
  readonly server: string;
}

export interface ServerStatus {
  readonly address: string;
  readonly disk: DiskSpace;
  /** Every admitted device. */
  readonly clients: readonly ClientReport[];
  readonly volumes: readonly VolumeReport[];
  readonly waits: readonly DeviceWait[];
  /** Its outages are those of clients: gaps between a device's calls that are longer than its renewals allow. */
  readonly measurements: Measurements;
}
