import { spawnSync } from "node:child_process";
import { fileURLToPath } from "node:url";
import { beforeAll, expect, it } from "vitest";
import { describeMounted } from "./support/cluster.js";
import { TwoMounts } from "./support/two-mounts.js";

const SOURCES = fileURLToPath(new URL("../src/protocol", import.meta.url));
/** Everything about a tree that a faithful copy keeps, apart from its bytes. */
const MANIFEST =
  "find . -mindepth 1 \\( -type d -printf '%p %m %T@\\n' -o -printf '%p %y %m %n %s %T@ %l\\n' \\) | sort";
const GIT = 'export GIT_CONFIG_GLOBAL=/dev/null; git() { command git -c user.name=A -c user.email=a@b.c "$@"; }';

/** A test that needs programs which a machine may lack. */
function using(...programs: string[]) {
  return it.runIf(programs.every((program) => spawnSync("sh", ["-c", `command -v ${program}`]).status === 0));
}

describeMounted("unmodified programs", () => {
  const mounts = new TwoMounts();
  const { shell, shellThere } = mounts;
  let tree: string;
  let manifest: string;

  beforeAll(async () => {
    tree = `${mounts.cluster.root}/tree`;
    manifest = await mounts.cluster.shell(`
      mkdir tree; cd tree; cp -r '${SOURCES}' sources; mkdir -p empty 'with space/deep'
      seq 200000 > 'with space/deep/numbers'; : > nothing; echo 'echo run' > tool; chmod 750 tool
      echo fixed > read-only; chmod 444 read-only; ln tool same-tool; ln -s sources/ids.ts link
      touch -h -d @1000000000.123456789 link tool empty
      ${MANIFEST}`);
  });

  async function expectCopyOfTree(): Promise<void> {
    const check = `cd copy; diff -r ${tree} .; ${MANIFEST}`;
    expect(await shell(check)).toBe(manifest);
    expect(await shellThere(check)).toBe(manifest);
  }

  it("cp -a, and rm -r", async () => {
    await shell(`cp -a ${tree} copy`);
    await expectCopyOfTree();
    await shell("rm -rf copy");
    expect(await shellThere("ls -A")).toBe("");
  });

  using("python3")("copy_file_range of a file that is not cached, of a small one, and within one", async () => {
    await shell("head -c 100000000 /dev/urandom > large; echo text > small");
    const copy = (from: string, to: string, ...range: number[]) =>
      `python3 -c "import os; a, b = os.open('${from}', os.O_RDONLY), os.open('${to}', os.O_RDWR | os.O_CREAT, 0o644)
while os.copy_file_range(a, b, ${range.join(", ") || "2 ** 25"})${range.length > 0 ? " < 0" : ""}: pass"`;
    const receivedBytes = async () =>
      (await mounts.office.status()).queues.reduce((sum, queue) => sum + queue.receivedBytes, 0);
    const before = await receivedBytes();
    expect(await shellThere(`${copy("large", "copy")}; stat -c %s copy`)).toBe("100000000\n");
    await mounts.office.sync();
    expect((await receivedBytes()) - before).toBeLessThan(1_000_000);
    await shellThere(`${copy("small", "other")}; ${copy("other", "other", 2, 0, 5)}`);
    await mounts.office.sync();
    expect(await shell("cmp large copy; cat other")).toBe("text\nte");
  });

  using("tar")("tar", async () => {
    const said = await shell(`mkdir copy; tar -C ${tree} --format=posix -cf a.tar .; tar -C copy -xpf a.tar 2>&1`);
    expect(said).toBe("");
    await expectCopyOfTree();
    expect(await shellThere("tar -C copy -df a.tar; tar -cf - copy 2>&1 > /dev/null")).toBe("");
  });

  using("rsync")("rsync -a, which then finds nothing to do", async () => {
    await shell(`rsync -aH ${tree}/ copy`);
    await expectCopyOfTree();
    expect(await shell(`rsync -aHi ${tree}/ copy`)).toBe("");
    expect(await shellThere(`rsync -aHic ${tree}/ copy`)).toBe("");
  });

  using("git")("git", async () => {
    await shell(`${GIT}
      cp -a ${tree} work; cd work; git init -q -b main; git add .; git commit -qm first
      git checkout -qb topic; echo more >> tool; git mv sources moved; git commit -qam second
      git checkout -q main; echo other > other; git add other; git commit -qm third
      git merge -q --no-edit topic; git gc -q; git clone -q . ../clone`);
    const check = `${GIT}; for name in work clone; do git -C $name fsck --strict; git -C $name status -s; done`;
    expect(await shell(check)).toBe("");
    expect(await shellThere(`${check}; git -C clone rev-list --count HEAD`)).toBe("4\n");
  });

  using("make", "cc")("make and a compiler, whose output runs from the mount", async () => {
    await shell(`
      printf 'hello: hello.c\\n\\t@cc -o $@ $<; echo built\\n' > Makefile
      echo 'int puts(const char *); int main(void) { puts("one"); }' > hello.c`);
    expect(await shell("make -s; ./hello; make -s")).toBe("built\none\n");
    expect(await shellThere("make -s; ./hello")).toBe("one\n");
    expect(await shell("sed -i s/one/two/ hello.c; make -s; ./hello")).toBe("built\ntwo\n");
    expect(await shellThere("make -s; ./hello")).toBe("two\n");
  });

  using("vim")("vim, saving in place and by rename", async () => {
    await shell("echo 0 > note; chmod 640 note");
    for (const [round, backupcopy] of ["yes", "no"].entries()) {
      const settings = `set nocompatible writebackup backupskip= backupcopy=${backupcopy} updatecount=1`;
      await shell(`vim -es -u NONE -i NONE --cmd '${settings}' -c 's/.*/saved ${round}/' -c wq note < /dev/null`);
      expect(await shellThere("ls -A; stat -c %a note; cat note")).toBe(`note\n640\nsaved ${round}\n`);
    }
  });

  using("sqlite3").each(["wal", "delete"])("sqlite3 with journal mode %s and three writers", async (mode) => {
    const said = await shell(`
      sqlite3 db 'pragma journal_mode=${mode}; create table t(writer, data)'
      write() { for row in $(seq 40); do echo "insert into t values($1, randomblob(3000));"; done; }
      for writer in 1 2 3; do write $writer | sqlite3 -bail -cmd '.timeout 60000' db 2>&1 & done; wait`);
    expect(said).toBe(`${mode}\n`);
    const check = "sqlite3 db 'pragma integrity_check; select count(*) from t'";
    expect(await shell(check)).toBe("ok\n120\n");
    expect(await shellThere(check)).toBe("ok\n120\n");
  });

  it("df", async () => {
    const [type, size, free] = (await shell("df --output=fstype,size,avail . | tail -1")).trim().split(/\s+/);
    expect(type).toBe("fuse.mfs");
    expect(Number(free)).toBeGreaterThan(0);
    expect(Number(size)).toBeGreaterThanOrEqual(Number(free));
  });
});
