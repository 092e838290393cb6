#!/usr/bin/env bash
# Trains the built-in `hybrid` and `live` from audio in Debian 12's packages; see docs/model-card.md.
# Needs no root: the packages are only unpacked. A second run resumes the first.
set -euo pipefail
mkdir -p "${1:?name a folder to work in}"
cd "$1"
export TSMNET_HOME=$PWD/mlflow

if [[ ! -d audio ]]; then
  apt-get download singularity-music hyperrogue-music fretsonfire-songs-{muldjord,sectoid} \
    asterisk-core-sounds-{en,fr,it,ru}-g722 fluid-soundfont-gm sonic-pi-samples minetest-data
  for package in ./*.deb; do dpkg-deb --extract "$package" unpacked; done
  share=$PWD/unpacked/usr/share
  mkdir -p links/{music,speech,instruments,samples,textures}
  ln -sfn "$share/games/singularity/music" links/music/singularity
  ln -sfn "$share/hyperrogue/music" links/music/hyperrogue
  ln -sfn "$share/games/fretsonfire/data/songs" links/music/fretsonfire
  ln -sfn "$share"/asterisk/sounds/??_??_* links/speech/
  ln -sfn "$share"/sonic-pi/samples/*.flac links/samples/
  rm links/samples/{loop,bass,guit,ambi}_* # the tests measure on these
  find "$share/games/minetest" \( -name 'fire_fire*.ogg' -o -name fire_large.ogg \
    -o -name 'env_sounds_*.ogg' -o -name '*furnace*.ogg' \) -exec ln -sfn {} links/textures/ \;
  # The sound font's notes lie end to end, as 16-bit samples.
  python - "$share/sounds/sf2/FluidR3_GM.sf2" links/instruments <<'PYTHON'
import pathlib, sys, numpy, soundfile
font = pathlib.Path(sys.argv[1]).read_bytes()
start = font.index(b"smpl") + 8
notes = numpy.frombuffer(font, "<i2", int.from_bytes(font[start - 4 : start], "little") // 2, start)
for number, part in enumerate(numpy.array_split(notes, 100)):
    soundfile.write(f"{sys.argv[2]}/{number}.flac", part, 44100)
PYTHON
  mv links audio
fi

data=()
for corpus in music speech instruments samples textures; do
  # Many of the drum samples are too short to keep.
  tsmnet prepare folder "audio/$corpus" "shards/$corpus" --sample-rate 44100 --max-rejects 0.5
  data+=(--data "$corpus=shards/$corpus")
done
for recipe in hybrid live; do
  tsmnet train "$recipe" "${data[@]}" --out "$recipe" \
    --set model.sample_rate=44100 --set batch.samples=196608 \
    --set "stages.0.data=[music, speech, instruments, music, samples, music, speech, instruments, music, textures]"
done
