"""Other releases to test with: Kafka's from Maven, and rfsstream's from this repository."""

import subprocess
import tarfile
from io import BytesIO

from platformdirs import user_cache_path

from tests.support.paths import ROOT

_POM = """<project><modelVersion>4.0.0</modelVersion><groupId>rfsstream</groupId>
<artifactId>broker</artifactId><version>1</version><dependencies>
<dependency><groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
<version>{version}</version></dependency>
<dependency><groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId>
<version>1.7.36</version></dependency></dependencies></project>"""


def kafka_jars(version):
    """The class path of this release of Kafka. It needs `mvn` the first time."""
    folder = user_cache_path("rfsstream", appauthor=False) / f"kafka-{version}"
    if not (folder / "jars").is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "pom.xml").write_text(_POM.format(version=version))
        copy = ["dependency:copy-dependencies", "-DincludeScope=runtime", "-DoutputDirectory=new"]
        subprocess.run(["mvn", "--batch-mode", "--quiet", *copy], cwd=folder, check=True)
        (folder / "new").rename(folder / "jars")
    return sorted((folder / "jars").glob("*.jar"))


def unpack_release(revision, folder):
    """Put the package as it was at this git revision in `folder`, and return that."""
    command = ["git", "-C", ROOT, "archive", revision, "rfsstream"]
    with tarfile.open(fileobj=BytesIO(subprocess.check_output(command))) as archive:
        for member in archive:
            if member.isfile():
                (path := folder / member.name).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(archive.extractfile(member).read())
    return folder
