import { codeOf } from "../../protocol/errors.js";
import type { Laptop } from "../world.js";
import { differences, Model } from "./model.js";
import { type Operation, performExactly, pickOperations, write } from "./operations.js";
import { type Trial, Violation } from "./trial.js";

const SETTLE_MS = 5000;

/**
 * One writer works offline while an administrator withdraws its rights or sets a quota. The server refuses a part of the log, and
 * then the cause is lifted. All that the client accepted must arrive, and nothing else.
 */
export async function refusals(trial: Trial): Promise<void> {
  const { world, random } = trial;
  const admin = await world.laptop("admin", undefined, {}, { admin: true });
  const writer = await world.laptop("writer", trial.link());
  const model = new Model();
  for (const path of ["a", "b"]) {
    await writer.files.mkdir(path);
    model.mkdir(path);
    await performExactly(trial, writer.name, writer.files, model, write(`${path}/x`, trial.contents()));
  }
  await writer.files.sync();
  const { access, volumes } = admin.client.admin;
  await access.set({ path: "/", who: admin.name, rights: "all", recursive: true });
  const hasDropBox = trial.chance(0.5);
  if (hasDropBox) await access.set({ path: "b", who: "everyone", rights: "rlid" });
  // A client cannot tell under which list a file comes when it removes the one link that it knows of.
  const isTried = ({ text }: Operation): boolean => !(hasDropBox && text.startsWith("link"));

  for (let rounds = 1 + random.below(3); rounds > 0; rounds--) {
    await world.wait(SETTLE_MS);
    const directories = [...(await trial.snapshot(writer.files))].filter(([, line]) => line.startsWith("directory"));
    writer.cut();
    for (let steps = trial.steps(12); steps > 0; steps--)
      for (const step of pickOperations(trial, "w").filter(isTried)) await performIfAllowed(trial, writer, model, step);

    const [path, rights] = [
      random.pick(["/", ...directories.map(([path]) => path)]),
      random.pick(["i", "d", "w", "idw"]),
    ];
    const bytes = trial.chance(0.5) ? 1 + random.below(10_000) : null;
    trial.note(`* deny ${rights} in ${path}, quota ${bytes}`);
    await access.set({ path, who: writer.name, rights, deny: true });
    await volumes.quota({ path: "/", bytes });
    if (trial.chance(0.2)) await writer.restart("kill");
    writer.cut(false);
    trial.note(`  ${(await trial.withoutHanging("a sync", writer.client.sync())).refused.length} refused`);
    if (trial.chance(0.2)) await writer.restart("kill");

    trial.note("* lift");
    await access.set({ path: "/", who: writer.name, rights: "none", deny: true, recursive: true });
    await volumes.quota({ path: "/", bytes: null });
    await world.wait(SETTLE_MS);
    await trial.withoutHanging("a sync", writer.files.sync());
  }
  const wrong = differences(model.snapshot(), await trial.converge([writer, admin], { mayRefuse: true }));
  if (wrong) throw new Violation(`the server does not have what was written: ${wrong}`);
}

/** The model knows no rights, so a call that the client denies is left out of it. */
async function performIfAllowed(trial: Trial, { name, files }: Laptop, model: Model, step: Operation): Promise<void> {
  await performExactly(trial, name, files, model, step).catch((error: unknown) => {
    if (!(error instanceof Violation) || codeOf(error.cause) !== "EACCES") throw error;
    trial.note("  denied");
  });
}
