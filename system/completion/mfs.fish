# Completion of mfs for fish.
function __mfs_complete
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    set -l answer (command mfs complete -- $words[2..] "$current" 2>/dev/null)
    set -l option (string match -r -- '^--[^=]+=' "$current")
    set -l value (string replace -r -- '^--[^=]+=' '' "$current")
    set -l found $answer[2..]
    switch "$answer[1]"
        case files
            set -a found (__fish_complete_path "$value")
        case directories
            set -a found (__fish_complete_directories "$value" '')
    end
    string join \n -- "$option"$found
end
complete -c mfs -f -a '(__mfs_complete)'
