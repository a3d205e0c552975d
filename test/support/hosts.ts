/** Two hosts on one wire, each a network and mount namespace in which an ordinary user can mount. They need root. */
import { chmodSync, chownSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { type Cluster, MFS, type Outcome, type Program } from "./cluster.js";

export const USER_ID = 65534;
export const SERVER = { name: "files.example.org", ipv4: "198.18.7.1", ipv6: "fd00:7::1" };

export class Host {
  readonly home: string;
  /** Holds the namespaces. Every process in them ends with it. */
  private keeper!: Program;
  pid = "";

  constructor(
    private readonly cluster: Cluster,
    private readonly name: string,
  ) {
    this.home = `${cluster.root}/${name}`;
    mkdirSync(this.home);
    chownSync(this.home, USER_ID, USER_ID);
  }

  /** The user gets a device node and files in /etc of its own, which nothing outside sees. */
  async boot(): Promise<void> {
    const { root } = this.cluster;
    const setUp = `
      # Copies of other tests' mounts would keep those alive.
      findmnt -rno TARGET -t fuse.mfs | while read -r other; do umount -cl "$(printf %b "$other")" || true; done
      mount -t tmpfs none "$0/dev"; mknod -m 666 "$0/dev/fuse" c 10 229; mount --bind "$0/dev/fuse" /dev/fuse
      : > "$0/dev/conf"; test ! -e /etc/fuse.conf || mount --bind "$0/dev/conf" /etc/fuse.conf
      mount --bind "$0/hosts" /etc/hosts; mount --bind "$0/passwd" /etc/passwd; mount --bind "$1" "$0/bin/node"
      hostname ${this.name}; ip link set lo up; echo up; exec sleep infinity`;
    const namespaces = ["--net", "--mount", "--uts", "--pid", "--fork", "--mount-proc"];
    this.keeper = this.cluster.start(["unshare", ...namespaces, "bash", "-ec", setUp, root, MFS[0]!]);
    await this.keeper.printed(/up/);
    this.pid = readFileSync(`/proc/${this.keeper.pid}/task/${this.keeper.pid}/children`, "utf8").trim();
  }

  /** Starts a bash script in the user's home, in an environment like that of a new login. */
  start(script: string, who: "user" | "root" = "user"): Program {
    const enter = ["nsenter", "--target", this.pid, "--net", "--mount", "--uts", "--pid"];
    const become = who === "root" ? [] : ["setpriv", `--reuid=${USER_ID}`, `--regid=${USER_ID}`, "--clear-groups"];
    const path = `${this.cluster.root}/bin:${this.cluster.root}/prefix/bin:/usr/sbin:/usr/bin:/sbin:/bin`;
    const login = ["env", "-i", `HOME=${this.home}`, `PATH=${path}`];
    return this.cluster.start([...enter, ...become, ...login, "bash", "-euo", "pipefail", "-c", `cd\n${script}`]);
  }

  run(script: string, who?: "user" | "root"): Promise<Outcome> {
    return this.start(script, who).ended;
  }

  async shell(script: string, who?: "user" | "root"): Promise<string> {
    const { code, stdout, stderr } = await this.run(script, who);
    if (code !== 0) throw new Error(`${script} exited with ${code}: ${stderr}${stdout}`);
    return stdout;
  }
}

/** On both, `mfs` is what has been installed in the cluster's `prefix`, and the user "alice" has the laptop's home. */
export async function twoHosts(cluster: Cluster): Promise<{ server: Host; laptop: Host }> {
  const { root } = cluster;
  const [server, laptop] = [new Host(cluster, "server"), new Host(cluster, "laptop")];
  chmodSync(root, 0o755);
  for (const folder of ["dev", "bin"]) mkdirSync(`${root}/${folder}`);
  writeFileSync(`${root}/bin/node`, "");
  writeFileSync(
    `${root}/hosts`,
    `127.0.0.1 localhost\n${SERVER.ipv4} ${SERVER.name}\n${SERVER.ipv6} six.example.org\n`,
  );
  writeFileSync(`${root}/passwd`, `root:x:0:0::/root:/bin/sh\nalice:x:${USER_ID}:${USER_ID}::${laptop.home}:/bin/sh\n`);
  await Promise.all([server.boot(), laptop.boot()]);
  await cluster.shell(`ip link add wire netns ${server.pid} type veth peer name wire netns ${laptop.pid}`);
  for (const [index, host] of [server, laptop].entries()) {
    const addresses = `ip addr add 198.18.7.${index + 1}/24 dev wire; ip addr add fd00:7::${index + 1}/64 dev wire nodad`;
    await host.shell(`${addresses}; ip link set wire up`, "root");
  }
  return { server, laptop };
}
