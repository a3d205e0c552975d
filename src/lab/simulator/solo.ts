import type { Laptop } from "../world.js";
import { contentsOf, differences, Model, type Snapshot } from "./model.js";
import { look, perform, performExactly, pickOperations } from "./operations.js";
import { type Trial, Violation } from "./trial.js";
import { Weather } from "./weather.js";

/**
 * One writer, under every fault, must behave exactly as a local disk does, and leave exactly that on the server. A reader
 * beside it must see only whole versions. The run may end in a power loss.
 */
export async function solo(trial: Trial): Promise<void> {
  const { world, random } = trial;
  const writeback = random.pick(["asynchronous", "asynchronous", "asynchronous", "logging", "synchronous"] as const);
  const writer = await world.laptop("writer", trial.link(), { writeback });
  const laptops = trial.chance(0.5) ? [writer, await world.laptop("reader", trial.link())] : [writer];
  await writer.files.readdir("/");
  const weather = new Weather(trial, laptops);
  const model = new Model();
  let isWriting = true;
  const reading = (async (): Promise<void> => {
    for (const reader of laptops.slice(1))
      while (isWriting) {
        await perform(trial, reader.name, reader.files, look(trial, trial.path()), ["EHOSTDOWN"]);
        await world.wait(random.below(1500));
      }
  })();

  /** The states since the last one that was made durable. */
  let history = [model.snapshot()];
  const writing = async (): Promise<void> => {
    for (let steps = trial.steps(24); steps > 0; steps--) {
      for (const step of pickOperations(trial, "w")) {
        await performExactly(trial, writer.name, writer.files, model, step);
        if (step.changes) history.push(model.snapshot());
        if (trial.chance(0.03)) await crash(trial, writer, model);
      }
      if (trial.chance(0.05)) {
        trial.note("fsync");
        await writer.client.fs.fsync();
        history = history.slice(-1);
      }
      await trial.pause();
    }
    isWriting = false;
  };
  await Promise.all([writing(), reading]);
  await weather.clear();

  const losesPower = trial.chance(0.4);
  if (losesPower) await losePower(trial, writer, history);
  const truth = await trial.converge(laptops);
  const wrong = losesPower ? lostThroughout(history, truth) : differences(model.snapshot(), truth);
  if (wrong) throw new Violation(`the server does not have what was written: ${wrong}`);
}

/** Promise 2: what was closed survives. What was not closed leaves no trace. */
async function crash(trial: Trial, writer: Laptop, model: Model): Promise<void> {
  const how = trial.random.pick(["kill", "kill", "close"] as const);
  const path = trial.path();
  trial.note(`* ${how} the writer, while it writes ${path}`);
  if (how === "kill" && writer.settings.writeback !== "synchronous") {
    const file = await writer.files.open(path, trial.random.pick(["w", "a"] as const)).catch(() => undefined);
    await file?.write("never closed");
    await trial.pause();
  }
  await writer.restart(how);
  const wrong = differences(model.snapshot(), await trial.withoutHanging("a look", trial.snapshot(writer.files)));
  if (wrong) throw new Violation(`after a restart: ${wrong}`);
}

/** Promise 2: the cache comes back in a state that it once had, and no older than the last `fsync`. */
async function losePower(trial: Trial, writer: Laptop, history: readonly Snapshot[]): Promise<void> {
  trial.note("* the writer loses power");
  writer.cut();
  await writer.restart("power");
  const found = await trial.withoutHanging("a look", trial.snapshot(writer.files));
  if (history.every((state) => differences(state, found)))
    throw new Violation(`after a power loss: ${differences(history[0] ?? found, found)}`);
  writer.cut(false);
}

/** Contents that every state since the last `fsync` had, and that are nowhere now. */
function lostThroughout(history: readonly Snapshot[], truth: Snapshot): string {
  const [first = [], ...later] = history.map(contentsOf);
  const kept = contentsOf(truth);
  return first
    .filter((contents) => later.every((state) => state.includes(contents)) && !kept.includes(contents))
    .join(", ");
}
