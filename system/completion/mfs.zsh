#compdef mfs
# Completion of mfs for zsh.
_mfs() {
  local -a answer described
  local line result=1
  answer=("${(@f)$(command mfs complete -- "${(@Q)words[2,CURRENT]}" 2>/dev/null)}")
  compset -P '--[^=]##='
  for line in "${(@)answer[2,-1]}"; do described+=("${${line//:/\\:}/$'\t'/:}"); done
  _describe mfs described && result=0
  case $answer[1] in
    files) _files && result=0 ;;
    directories) _files -/ && result=0 ;;
  esac
  return result
}
if [[ $funcstack[1] == _mfs ]]; then _mfs "$@"; else compdef _mfs mfs; fi
