#!/bin/sh
# guard.sh BIN DIR: once standard input closes, stops the cluster in DIR and removes DIR.
# It returns at once and waits as an orphan, so that it outlives a test that is killed.
exec 3<&0
{
  read -r _ <&3
  if [ -d "$2" ]; then
    "$1/tactus" down --dir "$2"
    rm -rf "$2"
  fi
} >/dev/null 2>&1 &
