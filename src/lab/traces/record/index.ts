/** `mfs mount --record`: a `FileSystem` that passes every call on, and writes it down. Without it, none of this is loaded. */
import type { FileHandle, FileSystem, Interruptible, OpenFlags } from "../../../cachemgr/file-system.js";
import type { Platform } from "../../../platform/platform.js";
import { Recorder } from "./recorder.js";
import { RecordingFile } from "./recording-file.js";

export interface Recording {
  watch(fs: FileSystem): FileSystem;
  /** Never rejects. */
  close(): Promise<void>;
}

function watchFile(
  file: FileHandle,
  handle: number,
  { write }: OpenFlags,
  opener: number | undefined,
  recorder: Recorder,
): FileHandle {
  const { scribe } = recorder;
  let isOpen = true;
  const watch: Recorder["watch"] = (caller, call, note) =>
    recorder.watch(caller, call, (result) => isOpen && note(result));
  return {
    get id() {
      return file.id;
    },
    get generation() {
      return file.generation;
    },
    stat: () => file.stat(),
    flush: (owner, caller) => file.flush(owner, caller),
    lock: (request, wait, caller) => file.lock(request, wait, caller),
    testLock: (request, caller) => file.testLock(request, caller),
    read: (into, offset, caller) =>
      watch(
        caller,
        () => file.read(into, offset, caller),
        (count) =>
          scribe.read({ op: "read", handle, offset, length: into.length, count }, () =>
            recorder.opening(file, handle, write),
          ),
      ),
    write: (data, position, caller) =>
      watch(
        caller,
        () => file.write(data, position, caller),
        (offset) => scribe.write({ op: "write", handle, offset, length: data.length }),
      ),
    setattr: (changes, caller) =>
      watch(
        caller,
        () => file.setattr(changes, caller),
        (stat) => recorder.changed(stat, changes, write ? handle : undefined),
      ),
    fsync: (caller) =>
      watch(
        caller,
        () => file.fsync(caller),
        () => scribe.write({ op: "sync", handle }),
      ),
    release() {
      file.release();
      // The kernel does not say who closed it last.
      if (isOpen) recorder.note(opener, () => scribe.close(handle));
      isOpen = false;
    },
  };
}

export function watchFileSystem(fs: FileSystem, recorder: Recorder): FileSystem {
  const watch: Recorder["watch"] = (caller, call, note) => recorder.watch(caller, call, note);
  async function open(
    flags: OpenFlags,
    caller: Interruptible | undefined,
    call: () => Promise<FileHandle>,
    note: (file: FileHandle) => number | undefined,
  ): Promise<FileHandle> {
    let handle: number | undefined;
    const file = await watch(caller, call, (opened) => {
      handle = note(opened);
    });
    return handle === undefined ? file : watchFile(file, handle, flags, caller?.thread, recorder);
  }
  return {
    observe: (observer) => fs.observe(observer),
    readlink: (id, caller) => fs.readlink(id, caller),
    noteListing: (directory) => fs.noteListing(directory),
    parentOf: (directory) => fs.parentOf(directory),
    getXattr: (...parameters) => fs.getXattr(...parameters),
    listXattrs: (...parameters) => fs.listXattrs(...parameters),
    setXattr: (...parameters) => fs.setXattr(...parameters),
    removeXattr: (...parameters) => fs.removeXattr(...parameters),
    fsync: () => fs.fsync(),
    capacity: () => fs.capacity(),
    lookup: (directory, name, caller) =>
      watch(
        caller,
        () => fs.lookup(directory, name, caller),
        (found) => recorder.lookedUp(directory, name, found),
      ),
    getattr: (id, caller) =>
      watch(
        caller,
        () => fs.getattr(id, caller),
        (stat) => recorder.inspected(stat),
      ),
    setattr: (id, changes, caller) =>
      watch(
        caller,
        () => fs.setattr(id, changes, caller),
        (stat) => recorder.changed(stat, changes),
      ),
    list: (directory, caller) =>
      watch(
        caller,
        () => fs.list(directory, caller),
        () => recorder.listed(directory),
      ),
    make: (directory, name, node, caller) =>
      watch(
        caller,
        () => fs.make(directory, name, node, caller),
        (stat) => recorder.made(directory, name, stat),
      ),
    link: (id, directory, name, caller) =>
      watch(
        caller,
        () => fs.link(id, directory, name, caller),
        (stat) => recorder.made(directory, name, stat),
      ),
    create: (directory, name, node, flags, caller) =>
      open(
        flags,
        caller,
        () => fs.create(directory, name, node, flags, caller),
        (file) => recorder.created(directory, name, file, flags),
      ),
    open: (id, flags, caller) =>
      open(
        flags,
        caller,
        () => fs.open(id, flags, caller),
        (file) => recorder.opened(file, flags),
      ),
    unlink: (directory, name, caller) =>
      watch(
        caller,
        () => fs.unlink(directory, name, caller),
        () => recorder.deleted(directory, name, "file"),
      ),
    rmdir: (directory, name, caller) =>
      watch(
        caller,
        () => fs.rmdir(directory, name, caller),
        () => recorder.deleted(directory, name, "directory"),
      ),
    rename: (directory, name, toDirectory, toName, flags, caller) =>
      watch(
        caller,
        () => fs.rename(directory, name, toDirectory, toName, flags, caller),
        () => recorder.renamed(directory, name, toDirectory, toName),
      ),
  };
}

export async function startRecording(path: string, { clock, logger }: Platform): Promise<Recording> {
  const file = await RecordingFile.open(path, clock, (cause) =>
    logger.warn({ path, cause }, "the recording has stopped, and the mount goes on; what it holds can be replayed"),
  );
  const recorder = new Recorder(file, clock);
  return { watch: (fs) => watchFileSystem(fs, recorder), close: () => file.close() };
}
