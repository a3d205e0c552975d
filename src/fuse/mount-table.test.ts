import { expect, it } from "vitest";
import { parseMounts } from "./mount-table.js";

it("lists only MFS mounts, whatever their optional fields and escapes", () => {
  const mountinfo = [
    "22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw",
    "40 22 0:35 / /home/a/my\\040work rw,nosuid shared:7 master:2 - fuse.mfs host:7000 rw,user_id=1000",
    "41 22 0:36 / /mnt/ssh rw - fuse.sshfs fuse.mfs rw",
    "42 22 0:37 / /mnt/büro rw - fuse.mfs office rw",
    "",
  ].join("\n");
  expect(parseMounts(mountinfo)).toEqual([
    { mountPoint: "/home/a/my work", source: "host:7000", connection: 35 },
    { mountPoint: "/mnt/büro", source: "office", connection: 37 },
  ]);
});
