import { join } from "node:path";
import { expect, test } from "vitest";
import { Cluster, Device, describeMounted, MFS, waitFor } from "../support/cluster.js";

async function mountAdmin(cluster, name) {
  return new Device(cluster, name, await cluster.invite(name, "--admin")).mount();
}

/** "ok", or the end of what the script complains of. */
function attempt(cluster, device, script) {
  return cluster.shell(script, device.path).then(
    () => "ok",
    ({ message }) =>
      /Permission denied|lacks the right|Read-only file system|Disk quota exceeded|Invalid cross-device link/.exec(
        message,
      )?.[0] ?? message,
  );
}

describeMounted("administration through real mounts", () => {
  test("three users are given and denied each right, by name and by team", async () => {
    const cluster = await Cluster.serving();
    const ann = await mountAdmin(cluster, "ann");
    const invited = (name) => cluster.succeed("user", "invite", name, "--mount", ann.path);
    const [bob, eve] = await Promise.all(
      ["bob", "eve"].map(async (name) => new Device(cluster, name, (await invited(name)).trim()).mount()),
    );
    const folder = join(ann.path, "d");
    await cluster.shell("mkdir d; for f in file bob eve; do echo text > d/$f; done", ann.path);
    await cluster.succeed("team", "create", "staff", "bob", "eve", "--mount", ann.path);
    await cluster.succeed("acl", "set", folder, "staff", "all", "--only");
    const uses = {
      r: () => "cat d/file",
      l: () => "ls d",
      i: (name) => `mkdir d/new-${name}`,
      d: (name) => `rm d/${name}`,
      w: () => "echo more >> d/file",
      k: () => "flock -n 9 9< d/file",
      a: () => `${MFS.join(" ")} acl set d ann all`,
    };
    await Promise.all([bob, eve].map((device) => cluster.shell("cat d/*", device.path)));
    for (const [letter, use] of Object.entries(uses)) {
      await cluster.succeed("acl", "set", folder, "eve", letter, "--deny");
      const outcomes = [await attempt(cluster, bob, use("bob")), await attempt(cluster, eve, use("eve"))];
      expect([letter, ...outcomes]).toEqual([letter, "ok", letter === "a" ? "lacks the right" : "Permission denied"]);
    }
    await Promise.all([bob.sync(), eve.sync()]);
    expect(await cluster.shell("ls d; cat d/file", ann.path)).toBe("eve\nfile\nnew-bob\ntext\nmore\n");

    await cluster.succeed("team", "drop", "staff", "bob", "--mount", ann.path);
    expect(await attempt(cluster, bob, "cat d/file")).toBe("Permission denied");
    const users = JSON.parse(await cluster.succeed("user", "list", "--json", "--mount", ann.path));
    await cluster.succeed(
      "user",
      "revoke",
      users.find(({ name }) => name === "eve").devices[0].name,
      "--mount",
      ann.path,
    );
    await waitFor("the revocation", async () => /revoked/.test((await eve.status()).link.problem ?? ""));
    expect(await cluster.shell("stat -c %a data/key ann-cache/identity.json")).toBe("600\n600\n");
  });

  test("a volume has a quota and snapshots, and its backup is identical on an empty server", async () => {
    const cluster = await Cluster.serving();
    const ann = await mountAdmin(cluster, "ann");
    const volume = join(ann.path, "v");
    await cluster.succeed("volume", "create", "v", volume);
    await cluster.succeed("quota", volume, "4MB");
    expect(await cluster.shell("df -k --output=size v | tail -1 | tr -d ' '", ann.path)).toBe("4096\n");
    expect(await attempt(cluster, ann, "head -c 5M /dev/urandom > v/large")).toBe("Disk quota exceeded");
    await cluster.shell(
      "rm v/large; echo moved > outside; mv outside v/; cd v; mkdir -p a/b; head -c 1M /dev/urandom > a/b/data",
      ann.path,
    );
    expect(await attempt(cluster, ann, "ln v/outside link")).toBe("Invalid cross-device link");
    await cluster.shell(
      "ln a/b/data second; ln -s a link; mkfifo pipe; chmod 640 outside; chown 7:8 a; setfattr -n user.x -v y a",
      volume,
    );
    await cluster.succeed("acl", "set", join(volume, "a"), "ann", "all", "--only");

    await cluster.succeed("snapshot", "create", volume, "first");
    await cluster.shell(
      "echo spoilt > outside; ! ls -a | grep snapshots; cp .snapshots/first/outside .; grep moved outside",
      volume,
    );
    expect(await attempt(cluster, ann, "touch v/.snapshots/first/x")).toBe("Read-only file system");
    const [full, later] = [join(cluster.root, "full"), join(cluster.root, "later")];
    await cluster.succeed("backup", volume, full);
    await cluster.shell("echo added > a/added", volume);
    await cluster.succeed("backup", volume, later, "--since", full);

    const other = await Cluster.serving();
    const zoe = await mountAdmin(other, "zoe");
    await cluster.shell(`head -c -1 ${later} > cut`);
    expect((await other.mfs("restore", full, join(cluster.root, "cut"), zoe.path)).stderr).toMatch(/cut is cut off/);
    expect(await other.shell("ls -A", zoe.path)).toBe("");
    await other.succeed("restore", full, later, zoe.path);
    const reader = await other.mount("ann");
    await cluster.shell(`diff -r --no-dereference -x pipe ${volume} ${reader.path}`);
    const portrait = `find . -printf '%p %M %U %G %n %s %T@ %l\\n' | sort; getfattr -Rhd .; for d in . a a/b; do ${MFS.join(" ")} acl list $d --json | sed 's/.*"entries"//; s/"user".*//'; done`;
    expect(await other.shell(portrait, reader.path)).toBe(await cluster.shell(portrait, volume));
  });
});
