import { getSystemErrorMap } from "node:util";
import koffi from "koffi";

export interface Libc {
  read(fd: number, into: Buffer, count: number): number;
  write(fd: number, from: Buffer, count: number): number;
  close(fd: number): number;
  socketpair(domain: number, type: number, protocol: number, fds: Int32Array): number;
  recvmsg(fd: number, message: Record<string, unknown>, flags: number): number;
  /** These two can block, so they run on another thread. They resolve with an errno, or 0. */
  mount(source: string, target: string, type: string, flags: number, data: string): Promise<number>;
  umount2(target: string, flags: number): Promise<number>;
  /** Of the last call. */
  errno(): number;
}

type NativeFunction = ReturnType<ReturnType<typeof koffi.load>["func"]>;

function inBackground(call: NativeFunction): (...parameters: unknown[]) => Promise<number> {
  return (...parameters) =>
    new Promise((resolve, reject) => {
      call.async(...parameters, (error: unknown, result: number) => {
        if (error) reject(error);
        else resolve(result === 0 ? 0 : koffi.errno());
      });
    });
}

function bind(): Libc {
  const library = koffi.load(null);
  const vector = koffi.struct({ base: "void *", length: "size_t" });
  const message = koffi.struct({
    name: "void *",
    nameLength: "uint32_t",
    vectors: koffi.pointer(vector),
    vectorCount: "size_t",
    control: "void *",
    controlLength: "size_t",
    flags: "int",
  });
  return {
    read: library.func("read", "int", ["int", "void *", "size_t"]),
    write: library.func("write", "int", ["int", "void *", "size_t"]),
    close: library.func("close", "int", ["int"]),
    socketpair: library.func("socketpair", "int", ["int", "int", "int", "void *"]),
    recvmsg: library.func("recvmsg", "int", ["int", koffi.pointer(message), "int"]),
    mount: inBackground(library.func("mount", "int", ["str", "str", "str", "unsigned long", "str"])),
    umount2: inBackground(library.func("umount2", "int", ["str", "int"])),
    errno: () => koffi.errno(),
  };
}

let bound: Libc | undefined;

/** The system calls that Node lacks, or reports on by throwing, which costs more than a whole request. */
export function libc(): Libc {
  bound ??= bind();
  return bound;
}

export function describeErrno(errno: number): string {
  return getSystemErrorMap().get(-errno)?.[1] ?? `error ${errno}`;
}
