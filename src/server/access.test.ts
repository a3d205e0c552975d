/** Every device here speaks the protocol directly, and so makes none of a client's own checks. */
import { describe, expect, it } from "vitest";
import { chunksOf, digestOf, FILE, scenario } from "../../test/server/harness.js";
import { parseRights } from "../protocol/access.js";
import { UNTIL_CLEARED } from "../protocol/grants.js";
import { ROOT_ID, ROOT_VOLUME, snapshotsOf } from "../protocol/ids.js";
import { MAX_DEPTH, MAX_MESSAGE_BYTES } from "../protocol/limits.js";
import { MAX_SESSIONS } from "./line.js";

const SECRET = "the secret plans";
const WHOLE_FILE = [{ space: "flock", start: 0, end: 1, write: true }];

const code = (call) =>
  call.then(
    () => "ok",
    (error) => error.code,
  );

/** An administrator's folder with one file, on which `eve` has these rights, and a folder that is open to both. */
function office(rights, body) {
  return scenario(async ({ world }) => {
    const join = async (user, admin) =>
      (await world.invite(user, await world.server.invite(user, { admin }))).connect();
    const [ann, eve] = [await join("ann", true), await join("eve", false)];
    const folder = await ann.makeDirectory(ROOT_ID, "folder");
    const open = await eve.makeDirectory(ROOT_ID, "open");
    const allow = (letters, directory = folder.id, denied = "none") =>
      ann.call("setAccess", {
        directories: [directory],
        entries: [
          ["ann", parseRights("all"), 0],
          ["eve", parseRights(letters), parseRights(denied)],
        ],
        replace: true,
        strict: true,
        recursive: false,
      });
    await allow(rights);
    const file = await ann.write(folder.id, "file", SECRET);
    await body({ world, ann, eve, folder, open, file, allow });
  });
}

const lock = (device, node) =>
  device.call("lock", { node, locks: WHOLE_FILE, invalidations: device.invalidations, how: "try" });

/** A store whose contents are those of `source`, by reference alone. */
function borrowing(device, target, source) {
  const inline = [{ file: source.id, version: source.version, offset: 0, size: SECRET.length }];
  return device.store(target, SECRET, [0], { inline });
}

describe("each right", () => {
  const uses = {
    r: ({ eve, file }) => code(eve.fetch(file.id)),
    l: ({ eve, folder }) => code(eve.list(folder.id)),
    i: async ({ eve, folder }) => (await eve.outcomes(eve.create(folder.id, "new")))[0],
    d: async ({ eve, file }) => (await eve.outcomes(eve.remove(file)))[0],
    w: async ({ eve, file }) => (await eve.outcomes(eve.store(file, "changed", [file.version])))[0],
    k: ({ eve, file }) => code(lock(eve, file.id)),
    a: ({ eve, folder }) =>
      code(
        eve.call("setAccess", {
          directories: [folder.id],
          entries: [],
          replace: false,
          strict: true,
          recursive: false,
        }),
      ),
  };
  it(
    "r and l are needed for what a lookup brings ahead",
    office("l", async ({ world, ann, eve, folder, allow }) => {
      const inner = await ann.makeDirectory(folder.id, "inner");
      await ann.write(inner.id, "secret", SECRET);
      await allow("none", inner.id);
      const lookup = (name) => eve.call("lookup", { directory: folder.id, name, listUpTo: 0, aheadBytes: 8192 });
      const admin = await (await world.invite("root", await world.server.invite("root", { admin: true }))).connect();
      await ann.call("goodbye", { unsent: false });
      expect([(await lookup("file")).contents, (await lookup("inner")).below]).toEqual([undefined, undefined]);
      const entries = [["eve", parseRights("rl"), 0]];
      const directories = [folder.id, inner.id];
      await admin.call("setAccess", { directories, entries, replace: true, strict: true, recursive: false });
      expect(Buffer.concat((await lookup("file")).contents.data).toString()).toBe(SECRET);
      expect((await lookup("inner")).below[0].entries.map(([name]) => name)).toEqual(["secret"]);
    }),
  );

  it(
    "i is needed to borrow a directory's names",
    office("rldwka", async ({ eve, folder, allow }) => {
      expect(await code(eve.call("borrowNames", { directory: folder.id }))).toBe("EACCES");
      await allow("li");
      expect(await code(eve.call("borrowNames", { directory: folder.id }))).toBe("ok");
    }),
  );
  for (const [letter, use] of Object.entries(uses)) {
    it(
      `${letter} is needed, can be denied, and is enough beside l`,
      office("rlidwka".replace(letter, ""), async (scene) => {
        expect(await use(scene)).toBe("EACCES");
        await scene.allow("all", scene.folder.id, letter);
        expect(await use(scene)).toBe("EACCES");
        await scene.allow(`l${letter}`);
        expect(await use(scene)).toMatch(/^(ok|done)$/);
      }),
    );
  }

  it(
    "comes through teams within teams, and goes when a team is left",
    office("none", async ({ ann, eve, folder, file }) => {
      const team = (name, how, ...members) => code(ann.call("changeTeam", { team: name, how, members }));
      expect([await team("inner", "create", "eve"), await team("outer", "create", "inner")]).toEqual(["ok", "ok"]);
      expect([
        await team("inner", "add", "outer"),
        await team("inner", "add", "nobody"),
        await team("eve", "create"),
      ]).toEqual(["EINVAL", "ENOENT", "EEXIST"]);
      const entries = [["outer", parseRights("read"), null]];
      await ann.call("setAccess", {
        directories: [folder.id],
        entries,
        replace: false,
        strict: true,
        recursive: false,
      });
      expect(await eve.text(file.id)).toBe(SECRET);
      await team("outer", "drop", "inner");
      expect(await code(eve.fetch(file.id))).toBe("EACCES");
    }),
  );

  it(
    "to insert lets a device fill the files that it drops, and no others",
    office("li", async ({ ann, eve, folder, file }) => {
      const dropped = await eve.write(folder.id, "dropped", "for Ann");
      expect(await ann.text(dropped.id)).toBe("for Ann");
      expect([
        await code(eve.fetch(dropped.id)),
        ...(await eve.outcomes(eve.store(file, "x", [file.version]))),
      ]).toEqual(["EACCES", "EACCES"]);
    }),
  );

  it(
    "is narrowed by mode bits, for all but the device that set them",
    office("write", async ({ ann, eve, file }) => {
      await ann.outcomes(ann.update("setattr", { node: file.id, permissions: 0 }));
      expect(await code(eve.fetch(file.id))).toBe("EACCES");
      expect(await code(eve.read(file.id, file.version))).toBe("EACCES");
      expect(await eve.outcomes(eve.store(file, "x", [file.version]))).toEqual(["EACCES"]);
      expect(await ann.outcomes(ann.store(file, "x", [file.version]))).toEqual(["done"]);
    }),
  );

  it(
    "is inherited by a new directory, and a change calls back those who cache it",
    office("write", async ({ eve, folder, allow }) => {
      const inner = await eve.makeDirectory(folder.id, "inner");
      expect((await eve.grant(inner.id)).node.access).toEqual((await eve.grant(folder.id)).node.access);
      await allow("read");
      expect(eve.asked("callback")).toContain(folder.id);
    }),
  );
});

describe("no right leaks", () => {
  it(
    "through an identifier, even below a directory that is open itself",
    office("none", async ({ ann, eve, folder, file, allow }) => {
      const inner = await ann.makeDirectory(folder.id, "inner");
      await allow("all", inner.id);
      const deep = await ann.write(inner.id, "deep", SECRET);
      for (const { id, version } of [file, deep]) {
        const validated = await eve.call("validate", { idSteps: [id], changeSteps: [0] });
        expect([validated.states, validated.nodes]).toEqual(["d", []]);
        const calls = [
          eve.fetch(id),
          eve.read(id, version),
          lock(eve, id),
          eve.call("share", { node: id, status: "shared", recursive: false }),
        ];
        expect(await Promise.all(calls.map(code))).toEqual(Array(4).fill("EACCES"));
      }
      expect(await code(eve.call("lookup", { directory: inner.id, name: "deep", listUpTo: 0 }))).toBe("EACCES");
      const updates = [
        eve.update("setattr", { node: deep.id, permissions: 0 }),
        eve.remove(deep),
        eve.rename(deep, ROOT_ID, "mine"),
        eve.create(inner.id, "deep"),
        eve.remove({ ...deep, directory: ROOT_ID }),
      ];
      const reply = await eve.commit(updates);
      expect(reply.outcomes.map((outcome) => outcome.code ?? outcome.kind)).toEqual([
        "EACCES",
        "EACCES",
        "EACCES",
        "EACCES",
        "done",
      ]);
      expect([...reply.nodes.map(({ node }) => node.id), ...reply.directories.map(({ id }) => id)]).toEqual([
        ROOT_ID,
        ROOT_ID,
      ]);
      expect(await ann.tree(folder.id)).toEqual({ file: SECRET, "inner/": "", "inner/deep": SECRET });
    }),
  );

  it(
    "through a deleted file's identifier",
    office("none", async ({ ann, eve, folder, open, file }) => {
      await ann.outcomes(ann.remove(file));
      expect(await eve.outcomes(eve.store({ id: file.id, directory: open.id, name: "bait" }, "bait"))).toEqual([
        "conflict",
      ]);
      expect(await code(eve.read(file.id, file.version))).toBe("EACCES");
      expect(await ann.outcomes(ann.store({ ...file, directory: folder.id }, "later plans", [file.version]))).toEqual([
        "ESTALE",
      ]);
      expect(await eve.tree(open.id)).toEqual({ bait: "bait [edit/delete]" });
    }),
  );

  it(
    "through an old version of a file that has been moved into the open",
    office("none", async ({ ann, eve, open, file }) => {
      await ann.outcomes(ann.store(file, "cleaned", [file.version]), ann.rename(file, open.id, "file"));
      expect([await eve.text(file.id), await code(eve.read(file.id, file.version))]).toEqual(["cleaned", "EACCES"]);
    }),
  );

  it(
    "through a chunk's hash, or a reference to a version",
    office("l", async ({ eve, open, file, allow }) => {
      const mine = eve.create(open.id, "mine");
      const unsent = chunksOf(SECRET).map((chunk) => ({ ...chunk, data: Buffer.alloc(0) }));
      const byHash = eve.store(mine, SECRET, [0], { inline: unsent, digest: digestOf(unsent) });
      expect(await eve.outcomes(mine, byHash, borrowing(eve, mine, file))).toEqual(["done", "EIO", "ENODATA"]);
      await allow("read");
      expect(await eve.outcomes(borrowing(eve, mine, file))).toEqual(["done"]);
    }),
  );

  it(
    "through an answer that contents were equal",
    office("liw", async ({ eve, folder, file }) => {
      for (const guess of ["a wrong guess", SECRET]) {
        const twin = eve.create(folder.id, "file");
        expect(await eve.outcomes(twin, eve.store(twin, guess))).toEqual(["conflict", "done"]);
        expect(await eve.outcomes(eve.store(file, guess, [0]))).toEqual(["conflict"]);
      }
    }),
  );

  it(
    "through extended attributes",
    office("l", async ({ ann, eve, folder, file }) => {
      await ann.outcomes(
        ann.update("setattr", { node: file.id, xattr: { name: "user.note", value: Buffer.from(SECRET) } }),
      );
      const shown = [await eve.grant(file.id), ...(await eve.list(folder.id)).nodes];
      expect(shown.map(({ node }) => [node.xattrs, node.withheld])).toEqual(Array(2).fill([undefined, true]));
    }),
  );

  it(
    "through a file group or the list of conflicts",
    office("none", async ({ ann, eve, open, file }) => {
      const visible = await ann.write(open.id, "visible", "x");
      const hidden = await ann.call("makeGroup", { name: "takeover", members: [file.id] });
      expect(await eve.call("group", { id: hidden.id, paths: true })).toEqual({ members: [], paths: [] });
      expect((await eve.call("groups", { after: "" })).groups).toEqual([]);
      const { id } = await ann.call("makeGroup", { name: "mixed", members: [file.id, visible.id] });
      expect(await eve.call("group", { id, paths: true })).toEqual({ members: [visible.id], paths: ["open/visible"] });
      expect(await code(eve.call("makeGroup", { name: "mine", members: [file.id] }))).toBe("EACCES");
      expect(await code(eve.call("removeGroup", { name: "mixed" }))).toBe("EACCES");
      await ann.outcomes(ann.store(file, "another", [0]));
      expect(
        [await ann.call("conflicts", { after: 0 }), await eve.call("conflicts", { after: 0 })].map(
          ({ conflicts }) => conflicts.length,
        ),
      ).toEqual([1, 0]);
    }),
  );

  it(
    "through a pull, a mark or a lock that is handed over",
    office("l", async ({ ann, eve, file, allow }) => {
      const unsent = { version: ann.nextId(), size: 999, mtimeNs: 1n, ctimeNs: 1n };
      await ann.invalidate([{ node: file.id, upTo: unsent.version, unsent }]);
      expect(await code(eve.fetch(file.id))).toBe("EACCES");
      expect(ann.asked("pull")).toEqual([]);

      await allow("read");
      const other = await ann.write(file.directory, "other", "x");
      await ann.call("goodbye", { unsent: false });
      expect((await eve.grant(other.id)).promise).toBe("sole");
      const marks = [{ node: other.id, upTo: UNTIL_CLEARED, unsent: { ...unsent, version: eve.nextId() } }];
      eve.answers.recall = () => ({ invalidations: eve.invalidations, marks, locks: [[other.id, WHOLE_FILE]] });
      await eve.invalidate(marks);
      await ann.attach(ROOT_VOLUME);
      const locked = await lock(ann, other.id);
      expect([locked.collision, locked.grant.unsent, eve.asked("pull")]).toEqual([undefined, undefined, []]);
    }),
  );

  it(
    "through a hard link, whenever it was made",
    office("lid", async ({ ann, eve, open, file, allow }) => {
      const link = () => eve.outcomes(eve.update("link", { node: file.id, directory: open.id, name: "link" }));
      expect(await link()).toEqual(["EACCES"]);
      await allow("write");
      expect(await link()).toEqual(["done"]);
      await allow("none");
      expect(await eve.outcomes(eve.rename({ ...file, directory: open.id, name: "link" }, open.id, "moved"))).toEqual([
        "done",
      ]);
      expect(await code(eve.fetch(file.id))).toBe("EACCES");
      await ann.outcomes(ann.remove(file));
      expect(await code(eve.fetch(file.id))).toBe("EACCES");
    }),
  );

  it(
    "through a move, or a rename that has the replaced contents stand in",
    office("lid", async ({ eve, folder, open, file }) => {
      expect(await eve.outcomes(eve.rename(file, open.id, "taken"))).toEqual(["EACCES"]);
      const mine = eve.create(open.id, "mine");
      const link = eve.update("link", { node: mine.id, directory: open.id, name: "second" });
      const over = eve.rename({ ...mine, name: "second" }, folder.id, "file", {
        replaces: { node: file.id, seen: [file.version] },
      });
      expect(await eve.outcomes(mine, link, { ...over, awaits: over.id })).toEqual(["done", "done", "done"]);
      expect((await eve.grant(mine.id)).node.version).toBe(0);
    }),
  );

  it(
    "through a snapshot, whose lists and today's must both give it",
    office("none", async ({ ann, eve, folder, allow }) => {
      const readIn = async (name) => {
        await eve.attach(ROOT_VOLUME);
        const { nodes } = await eve.call("lookup", { directory: snapshotsOf(ROOT_ID), name, listUpTo: 0 });
        const { volume, root } = nodes[0].node.mount;
        await eve.attach(volume);
        const [, frozen] = (await eve.list(root)).entries.find(([entry]) => entry === "folder");
        return eve.tree(frozen).catch((error) => error.code);
      };
      await ann.call("makeSnapshot", { name: "closed" });
      await allow("read");
      await ann.call("makeSnapshot", { name: "opened" });
      expect([await readIn("closed"), await readIn("opened")]).toEqual(["EACCES", { file: SECRET }]);
      expect(await code(eve.commit([eve.create(folder.id, "x")]))).toBe("EROFS");
      await allow("l");
      expect(await readIn("opened")).toBe("EACCES");

      const backup = await ann.call("freeze", {});
      await eve.attach(backup.volume);
      expect(await code(eve.list(backup.root))).toBe("EPERM");
    }),
  );

  it(
    "through what follows a refused create, which neither strays to the root nor passes for done",
    office("read", async ({ ann, eve, folder }) => {
      const directory = eve.mkdir(folder.id, "refused");
      const inner = eve.create(directory.id, "inner");
      const updates = [directory, inner, eve.store(inner, SECRET), eve.rename(inner, directory.id, "renamed")];
      expect(await eve.outcomes(...updates)).toEqual(["EACCES", "ESTALE", "EACCES", "EACCES"]);
      expect(Object.keys(await ann.tree())).toEqual(["folder/", "folder/file", "open/"]);
    }),
  );

  it(
    "through a name that would pass for the snapshots, or a change to them",
    office("write", async ({ ann, eve, open }) => {
      const snapshots = { id: snapshotsOf(ROOT_ID), directory: ROOT_ID, name: ".snapshots" };
      const updates = [
        eve.mkdir(ROOT_ID, ".snapshots"),
        eve.rename(open, ROOT_ID, ".snapshots"),
        eve.rename(snapshots, open.id, "mine"),
        eve.remove(snapshots),
        eve.mkdir(open.id, ".snapshots"),
      ];
      expect(await eve.outcomes(...updates)).toEqual(["EEXIST", "EEXIST", "EBUSY", "EBUSY", "done"]);
      expect((await ann.call("conflicts", { after: 0 })).conflicts).toEqual([]);
    }),
  );

  it(
    "through a snapshot that was frozen for a release which did not come about",
    office("read", async ({ ann, eve }) => {
      await ann.call("makeSnapshot", { name: "s" });
      const [unused, of] = [await ann.call("freeze", { snapshot: "s" }), await ann.call("freeze", { snapshot: "s" })];
      await ann.call("release", { directory: ROOT_ID, name: "tools", volume: "tools", of, label: "" });
      for (const { volume } of [unused, of]) await ann.call("thaw", { volume });
      expect([await code(eve.attach(unused.volume)), await code(eve.attach(of.volume))]).toEqual(["ESTALE", "ok"]);
    }),
  );

  it(
    "through administration",
    office("write", async ({ eve, open }) => {
      const place = { directory: open.id, name: "x" };
      const calls = {
        users: { after: "" },
        teams: { after: "" },
        volumes: { after: "" },
        inviteUser: { user: "eve", admin: true, lifetimeMs: 1000 },
        changeUser: { user: "eve", how: "promote" },
        revokeDevice: { device: "ann" },
        changeTeam: { team: "t", how: "create", members: [] },
        createVolume: { name: "v" },
        renameVolume: { name: "root", to: "v" },
        removeVolume: { name: "root", force: true, dryRun: false },
        moveVolume: { name: "root", server: "x" },
        setQuota: { bytes: 1 },
        keepDaily: { count: 1 },
        makeSnapshot: { name: "s" },
        removeSnapshot: { name: "s" },
        freeze: {},
        thaw: { volume: 1 },
        attachVolume: { ...place, volume: "root" },
        detachVolume: place,
        release: { ...place, volume: "v", of: { volume: 1, root: 1 }, label: "" },
        rollBack: { ...place, from: 1 },
      };
      for (const [method, request] of Object.entries(calls))
        expect([method, await code(eve.call(method, request))]).toEqual([method, "EPERM"]);
    }),
  );
});

describe("a device", () => {
  it(
    "cannot have a tree walked many times by one call",
    office("all", async ({ eve, folder }) => {
      const request = {
        directories: [folder.id, folder.id],
        entries: [],
        replace: false,
        strict: true,
        recursive: true,
      };
      expect(await code(eve.call("setAccess", request))).toBe("EINVAL");
    }),
  );

  it(
    "that is revoked loses its connection at once, and gets no other",
    office("write", async ({ world, ann, eve }) => {
      await ann.call("revokeDevice", { device: "eve" });
      await world.sleep(50);
      expect(eve.connection.isClosed).toBe(true);
      await expect(eve.connect()).rejects.toMatchObject({ code: "EREFUSED" });
      eve.invitation = await world.server.invite("eve");
      await expect(eve.connect()).rejects.toMatchObject({ code: "EREFUSED" });
      expect(JSON.stringify(world.host.logs)).not.toContain(eve.invitation.token.toString("base64url"));
    }),
  );

  it(
    "is refused at once past the limits on depth, sessions, lines and message size",
    office("write", async ({ world, ann, eve, open }) => {
      const chain = [open];
      while (chain.length <= MAX_DEPTH) chain.push(eve.mkdir(chain.at(-1).id, "d"));
      expect((await eve.outcomes(...chain.slice(1))).slice(-2)).toEqual(["done", "ENAMETOOLONG"]);
      const other = await eve.makeDirectory(ROOT_ID, "other");
      expect(await eve.outcomes(eve.rename(other, chain.at(-2).id, "d"), eve.rename(open, other.id, "open"))).toEqual([
        "ENAMETOOLONG",
        "done",
      ]);
      expect(await code(eve.list(chain.at(-2).id))).toBe("ENAMETOOLONG");
      expect(await eve.outcomes(eve.rename({ ...open, directory: other.id }, ROOT_ID, "open"))).toEqual(["done"]);

      const pieces = [{ hash: Buffer.alloc(32), size: 1, data: Buffer.alloc(MAX_MESSAGE_BYTES) }];
      expect(await code(eve.call("put", { node: 1, version: eve.nextId(), offset: 0, pieces }))).toBe("EMSGSIZE");

      await ann.call("makeSnapshot", { name: "s" });
      const { volume } = (await ann.list(snapshotsOf(ROOT_ID))).nodes[0].node.mount;
      const attaching = Array.from({ length: MAX_SESSIONS }, (_, index) =>
        code(eve.call("attach", { session: 100 + index, volume })),
      );
      expect((await Promise.all(attaching)).filter((outcome) => outcome !== "ok")).toEqual(["EBUSY"]);

      const first = eve.connection;
      for (let line = 0; line < 4; line++) await eve.connect();
      await world.sleep(100);
      expect(first.isClosed).toBe(true);
      expect(await eve.outcomes(eve.create(ROOT_ID, "still", { mode: FILE }))).toEqual(["done"]);
    }),
  );
});
