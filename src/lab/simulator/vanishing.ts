import { contentsOf, differences, Model, type Snapshot } from "./model.js";
import { performExactly, pickOperations } from "./operations.js";
import { type Trial, Violation } from "./trial.js";

/**
 * Promises 3 and 4: a writer works offline, starts to drain, and vanishes at a random moment. What a colleague then finds
 * on the server must respect the order of its writes, and every name that always held a file must still hold one.
 */
export async function vanishing(trial: Trial): Promise<void> {
  const { world, random } = trial;
  const writer = await world.laptop("writer", trial.link());
  const model = new Model();
  const work = async (steps: number): Promise<Snapshot[]> => {
    const history = [model.snapshot()];
    for (let left = steps; left > 0; left--)
      for (const step of pickOperations(trial, "w")) {
        await performExactly(trial, writer.name, writer.files, model, step);
        if (step.changes) history.push(model.snapshot());
      }
    return history;
  };
  await work(25);
  await writer.files.sync();
  writer.cut();
  const history = await work(5 + random.below(40));
  if (trial.chance(0.3)) await writer.restart("kill");

  // It is cut off by how much has arrived, so that every point of the drain is as likely on any link.
  const { interface: wire } = writer.host;
  const limitBytes =
    world.serverHost.interface.receivedBytes + (writer.client.status().unsent.bytes + 4000) * random.fraction();
  if (trial.chance(0.5)) wire.disturb({ loss: 0.1, reorderMs: 50 });
  writer.cut(false);
  while (world.serverHost.interface.receivedBytes < limitBytes && writer.client.status().unsent.updates > 0)
    await world.wait(2);
  trial.note("* the writer vanishes");
  writer.cut();

  const colleague = await world.laptop("colleague");
  checkOrder(history, await trial.withoutHanging("a look", trial.snapshot(colleague.files, true)));
  writer.cut(false);
  wire.disturb({});
  const wrong = differences(model.snapshot(), await trial.converge([writer, colleague]));
  if (wrong) throw new Violation(`the server does not have what was written: ${wrong}`);
}

/** `history` starts with the state that the server is known to have had. */
function checkOrder(history: readonly Snapshot[], found: Snapshot): void {
  const states = history.map(contentsOf);
  const onServer = contentsOf(found);
  const closedAt = (contents: string): number => states.findIndex((state) => state.includes(contents));
  const destroyedAt = (contents: string): number => states.findIndex((state) => !state.includes(contents));
  const destroyed = (states[0] ?? []).filter((contents) => !onServer.includes(contents));
  if (destroyed.some((contents) => destroyedAt(contents) < 0)) throw new Violation(`the server has lost ${destroyed}`);
  const reached = Math.max(...onServer.map(closedAt), ...destroyed.map(destroyedAt));
  const skipped = states.at(-1)?.find((contents) => closedAt(contents) < reached && !onServer.includes(contents));
  if (skipped)
    throw new Violation(`the server has change ${reached}, but not ${skipped} from change ${closedAt(skipped)}`);
  for (const path of history[0]?.keys() ?? [])
    if (history.every((state) => state.get(path)?.startsWith("file")) && !found.get(path)?.startsWith("file"))
      throw new Violation(`${path} always held a file, and the server has none there`);
}
