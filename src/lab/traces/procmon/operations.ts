/** Which of Process Monitor's operations and paths a replay needs. */
import type { Detail } from "./fields.js";

export type Kind =
  "open" | "close" | "read" | "write" | "truncate" | "sync" | "query" | "touch" | "list" | "rename" | "delete";

/** The names in capitals are those of its advanced output. */
const NAMES: Readonly<Record<Kind, readonly string[]>> = {
  open: ["CreateFile", "IRP_MJ_CREATE"],
  close: ["CloseFile", "IRP_MJ_CLEANUP"],
  read: ["ReadFile", "IRP_MJ_READ", "FASTIO_READ"],
  write: ["WriteFile", "IRP_MJ_WRITE", "FASTIO_WRITE"],
  truncate: ["SetEndOfFileInformationFile"],
  sync: ["FlushBuffersFile", "IRP_MJ_FLUSH_BUFFERS"],
  query: [
    "QueryOpen",
    "FASTIO_NETWORK_QUERY_OPEN",
    "QueryBasicInformationFile",
    "QueryStandardInformationFile",
    "QueryAllInformationFile",
    "QueryNetworkOpenInformationFile",
  ],
  touch: ["SetBasicInformationFile"],
  list: ["QueryDirectory"],
  rename: ["SetRenameInformationFile", "SetRenameInformationEx"],
  delete: ["SetDispositionInformationFile", "SetDispositionInformationEx"],
};

const KINDS: ReadonlyMap<string | undefined, Kind> = new Map(
  (Object.keys(NAMES) as Kind[]).flatMap((kind) => NAMES[kind].map((name) => [name.toLowerCase(), kind] as const)),
);

export function kindOf(operation: string, detail: Detail): Kind | undefined {
  const kind = KINDS.get(operation.toLowerCase());
  return kind ?? (/^(IRP_MJ|FASTIO)_/.test(operation) ? KINDS.get(detail.get("Type")?.toLowerCase()) : undefined);
}

/** For a row that is not about files at all. */
export function skipReasonOf(operation: string): string | undefined {
  if (operation.startsWith("Reg")) return "registry operations";
  if (/^(TCP|UDP) /.test(operation)) return "network operations";
  return /^(Process|Thread|Load Image|Debug Output)/.test(operation) ? "process and thread events" : undefined;
}

export function isFilePath(path: string): boolean {
  const isVolume = /^(\\\\[?.]\\|\\\?\?\\)?([a-z]:|[^\\:]*)$|^\\device\\[^\\]*$/i.test(path);
  return !isVolume && !/^(\\device\\(namedpipe|mailslot)|\\\\[^\\]+\\(pipe|mailslot))(\\|$)/i.test(path);
}
