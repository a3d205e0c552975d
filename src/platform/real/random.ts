import { randomBytes } from "node:crypto";
import type { Random } from "../random.js";

export const realRandom: Random = {
  bytes: (count: number): Buffer => randomBytes(count),
  fraction: (): number => Math.random(),
};
