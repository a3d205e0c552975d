import { tmpdir } from "node:os";
import { type Measures, replayOnTestbed } from "../../lab/replay/index.js";
import { checkDiskRoom, checkSimulationRoom } from "../../lab/replay/limits.js";
import { replayOnDirectory } from "../../lab/replay/on-directory.js";
import { describeTrace, replayReport } from "../../lab/replay/report.js";
import { diskThreads } from "../../lab/testbed/disk-threads.js";
import { runTestbed, type TestbedKind } from "../../lab/testbed/index.js";
import type { Trace } from "../../lab/traces/index.js";
import { readLink, readSettings } from "../inputs.js";
import { type LabRun, runLab } from "./outcome.js";
import { checkNotOverwritten, type TraceOptions, withTrace } from "./trace-input.js";

/** The server's, and those of the clients that prepare and replay. */
const MOUNTED_COPIES = 3;
/** A thread that starts during the replay is measured as a slow call. Few processes are busy at the same moment. */
const MAX_READY_THREADS = 16;
const PLACES: Readonly<Record<TestbedKind, string>> = {
  simulated: "a simulated client and server",
  mounted: "a real mount and server",
  tc: "a real mount and server, with the link shaped by tc",
};

interface Options extends TraceOptions {
  readonly on?: string;
  readonly keep?: boolean;
  readonly link?: string;
}

export async function run(path: string, options: Options): Promise<void> {
  const { on, keep, link, timeScale } = options;
  const settings = readSettings(options);
  if (link !== undefined) readLink(link);
  checkNotOverwritten(path, [options.report]);

  async function replay(trace: Trace, { testbed, progress }: LabRun): Promise<Measures & { keptIn?: string }> {
    const common = { timeScale, progress, signal: testbed.signal };
    if (testbed.kind !== "simulated") await diskThreads.reserve(Math.min(trace.processes, MAX_READY_THREADS));
    if (on !== undefined) return replayOnDirectory(on, trace, { ...common, keep });
    if (testbed.kind === "simulated") checkSimulationRoom(trace);
    else checkDiskRoom(trace, tmpdir(), MOUNTED_COPIES);
    return runTestbed(testbed, (bed) => replayOnTestbed(bed, trace, { ...common, link, settings }));
  }

  await runLab(options, (lab) =>
    withTrace(path, options, lab, async (trace) => {
      const measures = await replay(trace, lab);
      const method = describeTrace(path, trace);
      method.push(["Replayed on", measures.keptIn ?? on ?? PLACES[lab.testbed.kind]], ["Time scale", `${timeScale}`]);
      if (on === undefined)
        method.push(["Link", link ?? "not throttled"], ["Settings", options.config ?? "the defaults"]);
      const { format, skipped, warnings } = trace;
      return {
        json: { ...measures, format, skipped, droppedFiles: trace.dropped.size, warnings },
        report: replayReport(trace, measures, method),
      };
    }),
  );
}
