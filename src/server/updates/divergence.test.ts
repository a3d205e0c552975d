import { expect, it } from "vitest";
import { scenario } from "../../../test/server/harness.js";
import { ROOT_ID } from "../../protocol/ids.js";

/** One device's own view while offline, and the log that it makes there. */
function workOffline(device, random, base, steps) {
  const links = base.map((link) => ({ ...link }));
  const files = new Map(base.filter((link) => link.version).map((link) => [link.id, { seen: [link.version] }]));
  const log = [];
  const isInside = (id, ancestor) =>
    id === ancestor || links.some((link) => link.id === id && isInside(link.directory, ancestor));
  const isEmpty = (id) => !links.some((link) => link.directory === id);
  const drop = (link) => links.splice(links.indexOf(link), 1);
  // To remove one of several links is to destroy nothing knowingly.
  const destroyed = ({ id }) => (links.filter((link) => link.id === id).length > 1 ? [] : (files.get(id)?.seen ?? []));
  const write = (link) => {
    const file = files.get(link.id);
    const text = random.below(4) === 0 ? "common" : `${device.name}${log.length}`;
    const store = device.store(link, text, file.seen);
    files.set(link.id, { seen: [...file.seen, store.id], text, store: store.id });
    log.push(store);
  };
  for (let step = 0; step < steps; step++) {
    const directory = random.pick([ROOT_ID, ...links.filter((link) => !files.has(link.id)).map((link) => link.id)]);
    const name = random.pick(["x", "y", "z"]);
    const occupant = links.find((link) => link.directory === directory && link.name === name);
    const chosen = links.length > 0 ? random.pick(links) : undefined;
    const file = chosen && files.get(chosen.id);
    const action = random.pick(["create", "mkdir", "write", "write", "link", "remove", "rename", "rename"]);
    if ((action === "create" || action === "mkdir") && !occupant) {
      const create = action === "create" ? device.create(directory, name) : device.mkdir(directory, name);
      log.push(create);
      links.push({ id: create.id, directory, name });
      if (action === "create") files.set(create.id, { seen: [0] }) && write(links.at(-1));
    } else if (action === "write" && file) write(chosen);
    else if (action === "link" && file && !occupant) {
      log.push(device.update("link", { node: chosen.id, directory, name }));
      links.push({ id: chosen.id, directory, name });
    } else if (action === "remove" && chosen && isEmpty(chosen.id)) {
      log.push(device.remove(chosen, destroyed(chosen)));
      drop(chosen);
    } else if (action === "rename" && chosen && occupant?.id !== chosen.id && !isInside(directory, chosen.id)) {
      if (occupant && (files.has(occupant.id) !== Boolean(file) || !isEmpty(occupant.id))) continue;
      const replaces = occupant && { node: occupant.id, seen: destroyed(occupant) };
      log.push(device.rename(chosen, directory, name, { replaces, awaits: replaces && file?.store }));
      if (occupant) drop(occupant);
      Object.assign(chosen, { directory, name });
    }
  }
  const kept = links.map((link) => files.get(link.id)?.text).filter((text) => text && text !== "common");
  // Names overtake contents, and a delete cancels the stores of its file.
  const stores = log.filter((update) => update.kind === "store" && links.some((link) => link.id === update.node));
  const home = (store) => ({ ...store.home, ...links.find((link) => link.id === store.node) });
  const late = [
    ...log.filter((update) => update.kind !== "store"),
    ...stores.map((store) => ({ ...store, home: home(store) })),
  ];
  return { log: random.below(2) === 0 ? log : late, kept };
}

const SEEDS = Number(process.env.MFS_SEEDS ?? 20);

it.each(Array.from({ length: SEEDS }, (_, index) => index + 1))("loses nothing when three logs meet, seed %i", (seed) =>
  scenario(
    async ({ world, a, b }) => {
      const devices = [a, b, await world.join("c")];
      const [d, e] = [await a.makeDirectory(ROOT_ID, "x"), await a.makeDirectory(ROOT_ID, "y")];
      const base = [
        d,
        e,
        await a.write(ROOT_ID, "z", "1"),
        await a.write(d.id, "x", "2"),
        await a.write(e.id, "y", "3"),
      ];
      const work = devices.map((device) => ({ device, ...workOffline(device, world.random, base, 30) }));
      for (let open = work; open.length > 0; open = work.filter(({ log }) => log.length > 0)) {
        const { device, log } = world.random.pick(open);
        const updates = log.splice(0, 1 + world.random.below(6));
        if (updates.length > 0)
          expect((await device.commit(updates)).outcomes.filter((outcome) => outcome.code)).toEqual([]);
      }
      const texts = [];
      const walk = async (directory) => {
        for (const { node } of (await a.list(directory)).nodes) {
          if (node.version) texts.push(await a.text(node.id));
          else if (node.mode & 0o40000) await walk(node.id);
        }
      };
      await walk(ROOT_ID);
      expect(work.flatMap(({ kept }) => kept).filter((text) => !texts.includes(text))).toEqual([]);
    },
    { seed },
  )(),
);
