import * as fs from "node:fs";
import { setImmediate } from "node:timers/promises";
import { describe, expect, it } from "vitest";
import { SeededRandom } from "../src/platform/simulated/seeded-random.js";
import { Cluster, describeMounted, waitFor } from "./support/cluster.js";
import * as system from "./support/system-calls.js";
import { TwoMounts, textOf, withFile } from "./support/two-mounts.js";

const read = (path: string) => fs.readFileSync(path, "utf8");
const permissionsOf = (path: string) => fs.statSync(path).mode & 0o7777;
const isRoot = process.getuid?.() === 0;

describeMounted("a mount", () => {
  const mounts = new TwoMounts();
  const { here, there, shell, shellThere } = mounts;
  const commit = () => mounts.laptop.sync();

  describe("behaves like a local disk:", () => {
    it("large, sparse, truncated and preallocated files", async () => {
      const data = Buffer.from(new SeededRandom(1).bytes(5_000_001));
      fs.writeFileSync(here("large"), data);
      await withFile(here("sparse"), "w", (fd) => fs.writeSync(fd, "end", 3_000_000));
      await shell("printf abcdef > cut; truncate -s 2 cut; truncate -s 4 cut; fallocate -l 70000 room");
      await commit();
      expect(fs.readFileSync(there("large")).equals(data)).toBe(true);
      expect(read(there("sparse")) === `${"\0".repeat(3_000_000)}end`).toBe(true);
      expect([read(there("cut")), fs.statSync(there("room")).size]).toEqual(["ab\0\0", 70_000]);
    });

    it("a new file that is read while it is being written", async () => {
      await withFile(here("log"), "w", async (writer) => {
        await withFile(here("log"), "r", (reader) => {
          let expected = "";
          for (let line = 0; line < 40; line++) {
            const text = `${line} `.repeat(100 * line + 1);
            fs.writeSync(writer, text, expected.length);
            fs.writeSync(writer, String(line % 10), 0);
            expected = String(line % 10) + (expected + text).slice(1);
            expect(textOf(reader) === expected).toBe(true);
          }
        });
      });
    });

    it("a new file that is written while a mapping changes the same page", async () => {
      const writer = await fs.promises.open(here("page"), "w");
      await writer.truncate(4096);
      await withFile(here("page"), "r+", async (fd) => {
        const mapping = system.map(fd, 4096);
        let isWriting = true;
        const writes = (async () => {
          for (let offset = 1; offset <= 1000; offset++) await writer.write("w", offset);
        })().finally(() => {
          isWriting = false;
        });
        for (; isWriting; await setImmediate()) mapping.write(0, "m");
        await writes;
        mapping.unmap();
      });
      await writer.close();
      await commit();
      expect(read(there("page")).slice(0, 1001)).toMatch(/^mw{1000}$/);
    });

    it("hard links, symbolic links, FIFOs and names that are not text", async () => {
      await shell("echo one > a; ln a b; echo two >> b; ln -s a link; mkfifo pipe; echo raw > $'\\xff\\n'");
      const check = "stat -c %h a; test a -ef b; cat link; readlink link; test -p pipe; cat $'\\xff\\n'";
      expect(await shell(check)).toBe("2\none\ntwo\na\nraw\n");
      expect(await shellThere(check)).toBe("2\none\ntwo\na\nraw\n");
      expect(() => fs.writeFileSync(here("x".repeat(256)), "")).toThrow("ENAMETOOLONG");
    });

    it("times to the nanosecond, before 1970 too", async () => {
      await shell("echo a > new; echo b > old; touch -d @1234567890.123456789 new; touch -d @-1.25 old");
      await commit();
      for (const at of [here, there]) {
        const times = ["new", "old"].map((name) => fs.statSync(at(name), { bigint: true }).mtimeNs);
        expect(times).toEqual([1_234_567_890_123_456_789n, -1_250_000_000n]);
      }
    });

    it("extended attributes", async () => {
      const path = here("file");
      fs.writeFileSync(path, "");
      for (const name of ["user.colour", "user.gone"]) system.setXattr(path, name, "green");
      system.removeXattr(path, "user.gone");
      expect(() => system.getXattr(path, "user.gone")).toThrow("ENODATA");
      expect(() => system.getXattr(path, "user.colour", 2)).toThrow("ERANGE");
      expect(() => system.setXattr(path, "user.colour", "", system.XATTR_CREATE)).toThrow("EEXIST");
      expect(() => system.setXattr(path, "user.other", "", system.XATTR_REPLACE)).toThrow("ENODATA");
      await commit();
      expect(system.listXattrs(there("file"))).toEqual(["user.colour"]);
      expect(system.getXattr(there("file"), "user.colour")).toBe("green");
    });

    it("rename's flags", async () => {
      await shell("echo a > a; echo b > b");
      expect(() => system.renameWith(here("a"), here("b"), system.RENAME_NOREPLACE)).toThrow("EEXIST");
      expect(() => system.renameWith(here("a"), here("b"), system.RENAME_EXCHANGE)).toThrow("EINVAL");
      system.renameWith(here("a"), here("c"), system.RENAME_NOREPLACE);
      expect(await shell("ls; cat b c")).toBe("b\nc\nb\na\n");
    });

    it("a long listing gives each name once, while its files are deleted", () => {
      const names = Array.from({ length: 700 }, (_, index) => `file-${index}`);
      for (const name of names) fs.writeFileSync(here(name), "");
      const listed = [];
      const directory = fs.opendirSync(here());
      for (let entry = directory.readSync(); entry; entry = directory.readSync()) {
        listed.push(entry.isFile() && entry.name);
        fs.unlinkSync(here(entry.name));
      }
      directory.closeSync();
      expect(listed.sort()).toEqual(names.sort());
      expect(fs.readdirSync(here())).toEqual([]);
    });

    it("an unlinked open file stays usable", async () => {
      await withFile(here("scratch"), "w+", async (fd) => {
        fs.writeSync(fd, "before");
        fs.unlinkSync(here("scratch"));
        fs.writeSync(fd, " and after it");
        fs.ftruncateSync(fd, 16);
        fs.fchmodSync(fd, 0o600);
        fs.fsyncSync(fd);
        expect(fs.fstatSync(fd)).toMatchObject({ nlink: 0, size: 16, mode: 0o100600 });
        expect([textOf(fd), read(`/proc/self/fd/${fd}`)]).toEqual(["before and after", "before and after"]);
      });
      expect(await shellThere("ls -A")).toBe("");
    });

    it("writes through a duplicate or a mapping after close are kept", async () => {
      const fd = fs.openSync(here("duplicated"), "w");
      const duplicate = system.dup(fd);
      fs.closeSync(fd);
      fs.writeSync(duplicate, "late");
      fs.closeSync(duplicate);
      fs.writeFileSync(here("mapped"), ".".repeat(10_000));
      const mappedFd = fs.openSync(here("mapped"), "r+");
      const mapping = system.map(mappedFd, 10_000);
      fs.closeSync(mappedFd);
      mapping.write(4094, "later");
      expect(read(here("mapped")).indexOf("later")).toBe(4094);
      mapping.unmap();
      await commit();
      expect([read(there("duplicated")), read(there("mapped")).indexOf("later")]).toEqual(["late", 4094]);
    });

    it("record locks go when their process closes any descriptor", async () => {
      fs.writeFileSync(here("file"), "");
      await withFile(here("file"), "r", async (watcher) => {
        await withFile(here("file"), "r", (fd) => {
          system.lockRecords(fd, "read");
          expect(system.recordLockOn(watcher)).toBe("read");
        });
        expect(system.recordLockOn(watcher)).toBe("unlock");
        await withFile(here("file"), "r+", (fd) => {
          system.lockRecords(fd, "write");
          expect(system.recordLockOn(watcher)).toBe("write");
          read(here("file"));
          expect(system.recordLockOn(watcher)).toBe("unlock");
        });
      });
    });

    it("a wait for a lock ends with a signal, or when the lock is free", async () => {
      await withFile(here("file"), "w", async (fd) => {
        system.flock(fd, system.LOCK_EX);
        expect(await shell("flock -n file true || echo busy; flock -w 0.1 file true || echo late")).toBe(
          "busy\nlate\n",
        );
        const waiter = mounts.cluster.start(["sh", "-c", "echo waiting; flock file echo mine"], here());
        await waiter.printed(/waiting/);
        system.flock(fd, system.LOCK_UN);
        expect((await waiter.ended).stdout).toBe("waiting\nmine\n");
      });
    });

    it("set-ID bits go with a change of owner, or an unprivileged write", async () => {
      const names = ["written", "truncated", "emptied", "given", "read"];
      await shell(`for name in ${names.join(" ")}; do echo data > $name; chmod 6755 $name; done`);
      const unprivileged = isRoot ? "setpriv --bounding-set -fsetid" : "";
      await shell(`${unprivileged} sh -c 'echo more >> written; truncate -s 1 truncated; : > emptied; cat read'`);
      fs.chownSync(here("given"), process.getuid!(), process.getgid!());
      // Asking for the mode alone shows what the kernel has cached, whereas a new size makes it ask again.
      expect(await shell(`stat -c %a ${names.join(" ")}`)).toBe("755\n755\n755\n755\n6755\n");
    });
  });

  describe("sees at once what another has committed:", () => {
    it("contents, written in place or saved by rename", async () => {
      for (let round = 0; round < 6; round++) {
        const text = `${round}`.repeat(round < 3 ? 9000 : 20_000 - round * 3000);
        fs.writeFileSync(here(round % 3 === 2 ? "new" : "plan"), text);
        if (round % 3 === 2) fs.renameSync(here("new"), here("plan"));
        await commit();
        expect([fs.statSync(there("plan")).size, read(there("plan"))]).toEqual([text.length, text]);
      }
    });

    it("a name that it had missed, a deletion and a mode", async () => {
      await shell("echo a > doomed; echo b > script");
      expect(await shellThere("ls; cat doomed script; test ! -e new")).toBe("doomed\nscript\na\nb\n");
      await shell("echo c > new; rm doomed; chmod 700 script");
      await commit();
      expect([read(there("new")), fs.existsSync(there("doomed"))]).toEqual(["c\n", false]);
      expect([permissionsOf(there("script")), fs.readdirSync(there()).sort()]).toEqual([0o700, ["new", "script"]]);
    });

    it("a renamed directory, while shells keep their working directories", async () => {
      await shell("mkdir -p moves/deep stays/deep; echo a > moves/deep/file; echo b > stays/deep/file");
      await commit();
      const go = `${mounts.cluster.root}/go`;
      const script = `echo ready; until test -e ${go}; do sleep 0.02; done; env pwd -P; cat file`;
      const shells = ["moves", "stays"].map((name) =>
        mounts.cluster.start(["sh", "-c", script], there(`${name}/deep`)),
      );
      await Promise.all(shells.map((each) => each.printed(/ready/)));
      fs.renameSync(here("moves"), here("moved"));
      await commit();
      expect([read(there("moved/deep/file")), fs.existsSync(there("moves"))]).toEqual(["a\n", false]);
      fs.writeFileSync(go, "");
      expect(await Promise.all(shells.map(async ({ ended }) => (await ended).stdout))).toEqual([
        `ready\n${there("moved/deep")}\na\n`,
        `ready\n${there("stays/deep")}\nb\n`,
      ]);
    });

    it("while an open descriptor keeps its version, until it takes a lock", async () => {
      const [first, second] = ["1".repeat(300_000), "2".repeat(400_000)];
      fs.writeFileSync(here("plan"), first);
      await commit();
      await withFile(there("plan"), "r", async (fd) => {
        fs.readSync(fd, Buffer.alloc(1));
        fs.writeFileSync(here("plan"), second);
        await commit();
        expect(read(there("plan")) === second).toBe(true);
        expect(read(`/proc/self/fd/${fd}`) === second).toBe(true);
        expect([fs.fstatSync(fd).size, textOf(fd) === first]).toEqual([first.length, true]);
        expect(fs.fstatSync(fd).ino).toBe(fs.statSync(there("plan")).ino);
        system.flock(fd, system.LOCK_EX);
        expect([fs.fstatSync(fd).size, textOf(fd) === second]).toEqual([second.length, true]);
      });
    });

    it("or has deleted, while an open descriptor reads on", async () => {
      fs.writeFileSync(here("plan"), "kept");
      await commit();
      await withFile(there("plan"), "r", async (fd) => {
        fs.unlinkSync(here("plan"));
        await commit();
        expect([fs.existsSync(there("plan")), fs.fstatSync(fd).size, textOf(fd)]).toEqual([false, 4, "kept"]);
      });
    });

    it("and appends after it, under a lock", async () => {
      fs.writeFileSync(here("log"), "one\n");
      await commit();
      await withFile(there("log"), "a+", async (fd) => {
        expect(textOf(fd)).toBe("one\n");
        fs.appendFileSync(here("log"), "two\n");
        await commit();
        system.flock(fd, system.LOCK_EX);
        fs.writeSync(fd, "three\n");
        expect(textOf(fd)).toBe("one\ntwo\nthree\n");
      });
      await mounts.office.sync();
      expect(read(here("log"))).toBe("one\ntwo\nthree\n");
    });
  });

  it("keeps inode numbers and times through upload and remount", async () => {
    const describeAll = "stat -c '%n %i %y' file folder folder/inner link";
    const before = await shell(`echo a > file; mkdir folder; echo b > folder/inner; ln -s file link; ${describeAll}`);
    expect(await shellThere(describeAll)).toBe(before);
    expect(await shell(describeAll)).toBe(before);
    await mounts.laptop.unmount();
    await mounts.laptop.mount();
    expect(await shell(describeAll)).toBe(before);
  });
});

describeMounted("mounting", () => {
  it("ends with an unmount from outside, and keeps what was written", async () => {
    const cluster = await Cluster.serving();
    const laptop = await cluster.mount("laptop");
    await cluster.shell(`echo kept > laptop/file; ${isRoot ? "umount" : "fusermount3 -u"} laptop`);
    expect((await laptop.program.ended).code).toBe(0);
    await laptop.mount();
    expect(read(`${laptop.path}/file`)).toBe("kept\n");
  });

  it("lets a program that waits for a silent server be ended, but not by a routine signal", async () => {
    const cluster = await Cluster.serving();
    const laptop = await cluster.mount("laptop");
    await cluster.shell("for name in a b; do mkdir laptop/$name; echo data > laptop/$name/file; done");
    await laptop.sync();
    await cluster.mount("office");
    cluster.server.signal("SIGSTOP");
    const reader = (path: string) => {
      const script = '$| = 1; $SIG{WINCH} = sub {}; print "$$\\n"; open(F, "<", $ARGV[0]) or die $!; print <F>';
      return cluster.start(["perl", "-e", script, path]);
    };
    const [impatient, patient] = [reader("office/a/file"), reader("office/b/file")];
    for (const program of [impatient, patient]) {
      const [pid] = await program.printed(/\d+/);
      await waitFor("a wait for the server", () => /\) [SD] /.test(read(`/proc/${pid}/stat`)));
      program.signal("SIGWINCH");
    }
    expect((await impatient.kill("SIGINT")).code).toBe(null);
    cluster.server.signal("SIGCONT");
    expect(await patient.ended).toMatchObject({ stdout: expect.stringContaining("data"), stderr: "" });
  });
});
