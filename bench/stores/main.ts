/** `npm run bench:stores`: what a call costs on each back end. */
import { mkdtempSync } from "node:fs";
import { print, printJson } from "../../dist/cli/output.js";
import { unlessAborted } from "../../dist/lab/abort.js";
import { reportText } from "../../dist/lab/report/index.js";
import { makeWorkspace, removeWorkspace } from "../../dist/lab/testbed/workspace.js";
import { chosen, commandFor, numberBetween, progress, runCommand } from "../command.js";
import { describeMachine } from "../machine.js";
import { BACK_ENDS, type BackEnd, type OnClose } from "./back-ends.js";
import { type Figures, measure } from "./costs.js";

const command = commandFor("bench:stores", "BACK_END", BACK_ENDS)
  .option("--fraction <number>", "of each workload's size", numberBetween(0.001, 100), 1)
  .parse();
const { fraction, json } = command.opts<{ fraction: number; json?: boolean }>();

async function figuresOf(backEnd: BackEnd, workspace: string, signal: AbortSignal): Promise<Figures> {
  const closers: (() => unknown)[] = [];
  const onClose: OnClose = (action) => closers.unshift(action);
  const folder = mkdtempSync(`${workspace}/`);
  progress(backEnd.name);
  try {
    const server = await backEnd.start(folder, onClose);
    return await unlessAborted(measure(server, folder, fraction, onClose), signal);
  } finally {
    for (const close of closers) await close();
  }
}

await runCommand(async (signal) => {
  const wanted = chosen(BACK_ENDS, command.args);
  const method = await describeMachine();
  const results: { name: string; figures: Figures }[] = [];
  const workspace = await makeWorkspace();
  try {
    for (const backEnd of wanted) {
      method.push([backEnd.name, backEnd.description]);
      results.push({ name: backEnd.name, figures: await figuresOf(backEnd, workspace, signal) });
    }
  } finally {
    await removeWorkspace(workspace);
  }
  if (json) return printJson({ method, results });
  const labels = Object.keys(results[0]?.figures ?? {});
  const rows = labels.map((label) => [label, ...results.map(({ figures }) => figures[label] ?? null)]);
  const columns = ["Figure", ...results.map(({ name }) => name)].map((title) => ({ title }));
  print(
    ...reportText({
      title: "MFS on each back end",
      method,
      sections: [{ title: "Results", table: { columns, rows } }],
    }),
  );
});
