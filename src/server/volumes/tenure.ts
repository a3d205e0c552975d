import type { Guard } from "../stores/meta-store.js";

/** What a server needs to serve one volume. */
export interface Claim {
  readonly fence: readonly Guard[];
  /** Its last server has told its clients of the change. */
  readonly isHandedOver: boolean;
  /** False once the volume may be another's. */
  holds(): boolean;
}

/** Decides which server has which volume. */
export interface Tenure {
  /** This server's name. */
  readonly self: string;
  /** Every server's name. Empty with a single one. */
  servers(): string[];
  ownerOf(volume: number): string | undefined;
  /** Whether this server may serve anything just now. */
  readonly isValid: boolean;
  /** Leaves out those that are not this server's after all. */
  claim(volumes: readonly number[]): Promise<Map<number, Claim>>;
  /** Resolves when that server has shown since this call that it runs, or with false when it is overdue. */
  isRunning(server: string): Promise<boolean>;
  /** Gives up a volume that has been closed. */
  handOver(volume: number, server: string): Promise<void>;
  /** `changed` is called whenever `isValid` may have changed. */
  start(changed: () => void): Promise<void>;
  /** After all volumes have been closed. */
  stop(): Promise<void>;
}

/** A single server has every volume, by the lock on its folder. */
export const SOLE_TENURE: Tenure = {
  self: "",
  servers: () => [],
  ownerOf: () => "",
  isValid: true,
  claim: async (volumes) =>
    new Map(volumes.map((volume) => [volume, { fence: [], isHandedOver: false, holds: () => true }])),
  isRunning: async () => true,
  handOver: async () => {},
  start: async () => {},
  stop: async () => {},
};
