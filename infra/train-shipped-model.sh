#!/usr/bin/env bash
# Trains the built-in `hybrid` from audio in Debian 12's packages; see docs/model-card.md.
# Needs no root: the packages are only unpacked. A second run resumes the first.
set -euo pipefail
mkdir -p "${1:?name a folder to work in}"
cd "$1"
export TSMNET_HOME=$PWD/mlflow

if [[ ! -d audio ]]; then
  apt-get download singularity-music hyperrogue-music asterisk-core-sounds-{en,it}-g722
  for package in ./*.deb; do dpkg-deb --extract "$package" unpacked; done
  share=$PWD/unpacked/usr/share
  mkdir -p links/{music,speech}
  ln -sfn "$share/games/singularity/music" links/music/singularity
  ln -sfn "$share/hyperrogue/music" links/music/hyperrogue
  ln -sfn "$share/asterisk/sounds/en_US_f_Allison" links/speech/en
  ln -sfn "$share/asterisk/sounds/it_IT_m_Carlo" links/speech/it
  mv links audio
fi

tsmnet prepare folder audio/music shards/music
tsmnet prepare folder audio/speech shards/speech
tsmnet train hybrid --data music=shards/music --data speech=shards/speech --out run
