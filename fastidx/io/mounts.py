"""Tells a local disk from a file system that other hosts may have mounted too."""

from pathlib import Path

_SHARED_FILE_SYSTEMS = (
    *("nfs", "cifs", "smb", "afp", "afs", "webdav", "9p", "virtiofs", "vboxsf", "fuse."),
    *("lustre", "gpfs", "ceph", "beegfs", "glusterfs", "panfs", "wekafs", "ocfs2", "gfs2"),
)


def is_shared(folder: Path) -> bool:
    import psutil

    real = folder.resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if real.is_relative_to(mount.mountpoint)]
    # The deepest mount holds the folder and, of several at one place, the last.
    holder = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return holder is not None and holder.fstype.startswith(_SHARED_FILE_SYSTEMS)
