# Completion of mfs for bash.
_mfs() {
  local word previous= words=() answer
  # bash splits words at "=" and ":", so those are joined again.
  for word in "${COMP_WORDS[@]:1:COMP_CWORD}"; do
    if [[ ${#words[@]} -gt 0 && ($word == [=:] || $previous == [=:]) ]]; then words[-1]+=$word; else words+=("$word"); fi
    previous=$word
  done
  mapfile -t answer < <(command mfs complete -- "${words[@]}" 2>/dev/null)
  COMPREPLY=("${answer[@]:1}")
  COMPREPLY=("${COMPREPLY[@]%%$'\t'*}")
  case ${answer[0]-} in
    files) compopt -o default 2>/dev/null ;;
    directories) compopt -o dirnames 2>/dev/null ;;
  esac
  return 0
}
complete -F _mfs mfs
