import { describeError } from "../lifetime.js";

export interface Finding {
  readonly check: "fuse" | "sqlite" | "config" | "disk" | "mount" | "udp" | "server" | "mtu";
  /** The server, or the path, that was checked. */
  readonly subject?: string;
  /** MFS works in spite of a `warning`, and not with a `failure`. */
  readonly status: "ok" | "warning" | "failure" | "skipped";
  readonly found: string;
  readonly advice?: string;
}

export type Verdict = Omit<Finding, "check" | "subject">;

/** An error's message has the cause, and after a semicolon the next step. */
export function failureFrom(error: unknown): Verdict {
  const [found = "", ...advice] = describeError(error).split("; ");
  return { status: "failure", found, advice: advice.join("; ") };
}
