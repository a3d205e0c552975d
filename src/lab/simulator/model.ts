import { createHash } from "node:crypto";

interface ModelFile {
  data: Buffer;
  mode: number;
  note?: string;
}

interface ModelDirectory {
  readonly children: Map<string, ModelNode>;
  mode: number;
  note?: string;
}

type ModelNode = ModelFile | ModelDirectory;

/** Every path, with a line that describes what is there. */
export type Snapshot = Map<string, string>;

export function fingerprint(data: Buffer): string {
  return `${data.length}#${createHash("sha1").update(data).digest("hex").slice(0, 10)}`;
}

export function describe(mode: number, note: string | undefined, file?: { links: number; data: Buffer }): string {
  return `${file ? `file ${fingerprint(file.data)} links=${file.links}` : "directory"} mode=${mode.toString(8)} note=${note ?? ""}`;
}

/** The fingerprints of a snapshot's files. */
export function contentsOf(state: Snapshot): string[] {
  return [...state.values()].flatMap((line) => /^file (\S+)/.exec(line)?.[1] ?? []);
}

/** The first few paths at which two snapshots differ. Empty if they are equal. */
export function differences(expected: Snapshot, actual: Snapshot): string {
  const paths = [...new Set([...expected.keys(), ...actual.keys()])].filter(
    (path) => expected.get(path) !== actual.get(path),
  );
  return paths
    .slice(0, 5)
    .map((path) => `${path}: expected ${expected.get(path) ?? "nothing"}, found ${actual.get(path) ?? "nothing"}`)
    .join("; ");
}

/** The operation would fail on a local disk. */
export class Refused extends Error {}

/** A local file system, as simply as one can be written. */
export class Model {
  readonly #root: ModelDirectory = { children: new Map(), mode: 0o755 };

  node(path: string): ModelNode {
    let node: ModelNode | undefined = this.#root;
    for (const name of path.split("/").filter(Boolean))
      node = node && "children" in node ? node.children.get(name) : undefined;
    return node ?? refuse();
  }

  file(path: string): ModelFile {
    const node = this.node(path);
    return "data" in node ? node : refuse();
  }

  list(path: string): string[] {
    return [...this.#directory(path).children.keys()].sort();
  }

  write(path: string, data: Buffer): void {
    const [parent, name] = this.#place(path);
    if (parent.has(name)) this.file(path).data = data;
    else parent.set(name, { data, mode: 0o644 });
  }

  mkdir(path: string): void {
    this.#add(path, { children: new Map(), mode: 0o755 });
  }

  link(from: string, to: string): void {
    this.#add(to, this.file(from));
  }

  unlink(path: string): void {
    this.file(path);
    this.#take(path);
  }

  rmdir(path: string): void {
    if (this.#directory(path).children.size > 0) refuse();
    this.#take(path);
  }

  rename(from: string, to: string): void {
    const node = this.node(from);
    const [parent, name] = this.#place(to);
    const old = parent.get(name);
    if (old === node) return;
    if (to.startsWith(`${from}/`)) refuse();
    if (old && ("children" in old !== "children" in node || ("children" in old && old.children.size > 0))) refuse();
    this.#take(from);
    parent.set(name, node);
  }

  snapshot(): Snapshot {
    const found: [string, ModelNode][] = [];
    const walk = (directory: ModelDirectory, prefix: string): void => {
      for (const [name, node] of directory.children) {
        found.push([prefix + name, node]);
        if ("children" in node) walk(node, `${prefix}${name}/`);
      }
    };
    walk(this.#root, "");
    const links = (node: ModelNode): number => found.filter(([, other]) => other === node).length;
    return new Map(
      found.map(([path, node]) => [
        path,
        describe(node.mode, node.note, "data" in node ? { links: links(node), data: node.data } : undefined),
      ]),
    );
  }

  #directory(path: string): ModelDirectory {
    const node = this.node(path);
    return "children" in node ? node : refuse();
  }

  #place(path: string): [Map<string, ModelNode>, string] {
    const cut = path.lastIndexOf("/") + 1;
    return [this.#directory(path.slice(0, cut)).children, path.slice(cut)];
  }

  #add(path: string, node: ModelNode): void {
    const [parent, name] = this.#place(path);
    if (parent.has(name)) refuse();
    parent.set(name, node);
  }

  #take(path: string): void {
    const [parent, name] = this.#place(path);
    parent.delete(name);
  }
}

function refuse(): never {
  throw new Refused();
}
