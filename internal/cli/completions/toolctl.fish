# fish completion for toolctl

function __toolctl_complete
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    set -l option (string match -r -- '^--[^=]+=' "$current")
    set -l lines (command toolctl complete -- $words[2..] "$current" 2>/dev/null)
    if test "$lines[1]" = :files
        set lines (__fish_complete_path (string replace -r -- '^--[^=]+=' '' "$current"))
    end
    string join \n -- "$option"$lines
end

complete -c toolctl -f -a '(__toolctl_complete)'
