"""Finding Java, and fetching the jars of Delta, GraphFrames and Hadoop's S3 client into the cache."""

import hashlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from gnce.errors import GnceError
from gnce.storage.locations import cache_folder, cache_folders

# What the two libraries need beyond Spark's own jars, each with the SHA-256 of its file.
_ARTIFACTS = {
    "io.delta:delta-kernel-api:4.4.1": "19c93b5e6740bb3001d3deca0b8c3fa5470197c520ffa36ffa58df98e91ae459",
    "io.delta:delta-kernel-defaults:4.4.1": "329995bbc9b2e5d74a9a7c9e968574c1e438bbb183aaf1b2c629a87ce8558fe2",
    "io.delta:delta-kernel-unitycatalog:4.4.1": "4d92b9248f8a5f9b3043fea2bb7666f0db26f5491e279c30868280be35450368",
    "io.delta:delta-spark_4.1_2.13:4.4.1": "ef0e152d6f43a22a4fed7b65a1b7508cee1e20a70f7d301fb53c6a9225e1b979",
    "io.delta:delta-storage:4.4.1": "f585818d646cb3625b305270ec24f3e6f0b6ea63ed9bac1ae8f340f8faaeae8f",
    "io.graphframes:graphframes-graphx-spark4_2.13:0.12.3": (
        "385ea9934bdeedff9cd4591df66ada45ce739148f15fe947a032886997626675"
    ),
    "io.graphframes:graphframes-spark4_2.13:0.12.3": (
        "a78958f7ea3ac89ed1ea9dbbd1546f403d94151e969bb0de96e33697a5f49f50"
    ),
    "io.unitycatalog:unitycatalog-client:0.6.0": "48257499a86b801a3e2372cec55ac226ca1c1c7eabe5c118e7302f29a1fdbc19",
    "io.unitycatalog:unitycatalog-hadoop:0.6.0": "c47b63c961c87102b9e1d63809a0915ba4c86b7652f57c8d39ca3a05b441a150",
}
_S3_ARTIFACTS = {
    "org.apache.hadoop:hadoop-aws:3.4.2": "d2d24e6b715b5656b9d238bf13b6682a07e2004dd36aad74a73aeb854319f4d9",
    "software.amazon.awssdk:bundle:2.29.52": "62638f33045690c6bc5e496b54b0b2e89a9ad38cbedacdf6e017fea6bc85f55c",
    "software.amazon.s3.analyticsaccelerator:analyticsaccelerator-s3:1.2.1": (
        "11029552e37408e41e689b20150f4b372e0b4f232de321ccafd0fcf443cdfb5a"
    ),
}
_JAVA_VERSIONS = ("17", "21")
_INSTALL_JAVA = {
    "apt-get": "sudo apt-get install -y openjdk-17-jre-headless",
    "dnf": "sudo dnf install -y java-21-openjdk-headless",
    "apk": "sudo apk add openjdk17-jre-headless",
    "pacman": "sudo pacman -S jre17-openjdk-headless",
    "brew": "brew install --cask temurin@17",
}


def find_java() -> Path:
    """Return the home of a Java that Spark runs on. It tries JAVA_HOME, the PATH, and then the usual places."""
    on_path = shutil.which("java")
    candidates = [Path(home, "bin/java") for home in [os.environ.get("JAVA_HOME")] if home]
    candidates += [Path(on_path)] if on_path else []
    candidates += sorted(Path("/usr/lib/jvm").glob("*/bin/java"))
    for java in filter(Path.is_file, candidates):
        report = subprocess.run([java, "-XshowSettings:properties", "-version"], capture_output=True, text=True).stderr
        found = dict(re.findall(r"java\.(home|specification\.version) = (.*)", report))
        if found.get("specification.version") in _JAVA_VERSIONS:
            return Path(found["home"])
    lines = [line for tool, line in _INSTALL_JAVA.items() if shutil.which(tool)] or list(_INSTALL_JAVA.values())
    raise GnceError(f"Spark needs Java 17 or 21, and neither was found. Install it with:\n  {lines[0]}")


def find_jars(folder: str | None = None, for_s3: bool = False) -> list[Path]:
    """Return the jars in `folder` or, with none given, those in the cache, which are fetched where missing."""
    if folder is not None:
        if jars := sorted(Path(folder).absolute().glob("*.jar")):
            return jars
        raise GnceError(f"spark.jars is {folder}, which holds no .jar file. Copy there those that `gnce jars` lists.")
    return [cached_artifact(*artifact) for artifact in (_ARTIFACTS | (_S3_ARTIFACTS if for_s3 else {})).items()]


def cached_artifact(artifact: str, checksum: str, extension: str = "jar") -> Path:
    """Return the cached file of a Maven artifact, GROUP:NAME:VERSION, and fetch it first if it is missing."""
    _, name, version = artifact.split(":")
    file = f"{name}-{version}.{extension}"
    target = next((folder / file for folder in cache_folders("jars") if (folder / file).exists()), None)
    if target is None:
        target = cache_folder("jars") / file
        print(f"Fetching {artifact}", file=sys.stderr)
        _fetch(artifact, checksum, target)
    return target


def _ivy_module(artifact: str, extension: str) -> bytes:
    group, name, version = artifact.split(":")
    root = ElementTree.Element("ivy-module", version="2.0")
    ElementTree.SubElement(root, "info", organisation="gnce", module="gnce")
    dependencies = ElementTree.SubElement(root, "dependencies")
    wanted = ElementTree.SubElement(dependencies, "dependency", org=group, name=name, rev=version, transitive="false")
    ElementTree.SubElement(wanted, "artifact", name=name, type=extension)
    return ElementTree.tostring(root)


def _find_ivy() -> Path:
    """Return Ivy's jar, which both the pyspark package and a distribution of Spark contain."""
    package, submit = importlib.util.find_spec("pyspark"), shutil.which("spark-submit")
    homes = [Path(home) for home in [os.environ.get("SPARK_HOME")] if home]
    homes += Path(package.origin).parents[:4] if package and package.origin else []
    homes += [Path(submit).resolve().parents[1]] if submit else []
    if ivy := next((jar for home in homes for jar in home.glob("jars/ivy-*.jar")), None):
        return ivy
    raise GnceError(
        "The jars are fetched with a tool of Spark's, and no Spark was found. Set SPARK_HOME, or run in a clone of "
        "gnce: pip install '.[spark]'"
    )


def _fetch(artifact: str, checksum: str, target: Path) -> None:
    ivy = _find_ivy()
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        settings, module = Path(scratch, "ivysettings.xml"), Path(scratch, "ivy.xml")
        settings.write_bytes(ivy_settings(Path("~/.m2/settings.xml").expanduser()))
        module.write_bytes(_ivy_module(artifact, target.suffix[1:]))
        options: list[str | Path] = ["-settings", settings, "-cache", scratch, "-ivy", module]
        output = subprocess.run([find_java() / "bin/java", "-jar", ivy, *options], capture_output=True, text=True)
        fetched = next(Path(scratch).rglob(f"*{target.suffix}"), None)
        if fetched is None:
            said = [line.strip() for line in (output.stdout + output.stderr).splitlines() if "://" in line]
            raise GnceError(
                f"{artifact} could not be fetched{f' ({said[-1]})' if said else ''}. Name a mirror in "
                "~/.m2/settings.xml or, with no network, set spark.jars to a folder of the jars."
            )
        with fetched.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != checksum:
                raise GnceError(f"The fetched {artifact} does not have its known checksum. Check your Maven mirror.")
        fetched.replace(target)


def ivy_settings(maven_settings: Path) -> bytes:
    """Return the XML that points Ivy at Maven Central, or at the mirror that the user's Maven has for it."""
    root = ElementTree.Element("ivysettings")
    ElementTree.SubElement(root, "settings", defaultResolver="central")
    resolvers = ElementTree.SubElement(root, "resolvers")
    resolver = ElementTree.SubElement(resolvers, "ibiblio", name="central", m2compatible="true", usepoms="false")
    try:
        mirrors = ElementTree.parse(maven_settings).findall(".//{*}mirror") if maven_settings.exists() else []
    except ElementTree.ParseError as error:
        raise GnceError(f"{maven_settings} is not valid XML: {error}. Mend or remove it.") from None
    for mirror in mirrors:
        mirrored = {name.strip() for name in mirror.findtext("{*}mirrorOf", "").split(",")}
        if mirrored & {"*", "central", "external:*"} and "!central" not in mirrored:
            url = mirror.findtext("{*}url", "").strip()
            resolver.set("root", re.sub(r"\$\{env\.(\w+)\}", lambda match: os.environ.get(match[1], ""), url))
            break
    return ElementTree.tostring(root)
