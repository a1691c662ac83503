# Translates a schedule as toolctl does, since a unit's text is needed at evaluation.
# toolctl itself refuses a bad schedule when the manifest is built.
{ values }:

text:

let
  inherit (builtins)
    concatMap
    concatStringsSep
    elem
    elemAt
    filter
    genList
    head
    length
    match
    ;

  splitAt = pattern: string: filter (part: builtins.isString part && part != "") (builtins.split pattern string);
  range = low: high: genList (i: low + i) (high - low + 1);
  invalid = throw "toolctl: ${builtins.toJSON text} is not a schedule; write five cron fields, a name such as \"@daily\", or an interval such as \"every 15m\"";

  named = {
    "@hourly" = "0 * * * *";
    "@daily" = "0 0 * * *";
    "@midnight" = "0 0 * * *";
    "@weekly" = "0 0 * * 0";
    "@monthly" = "0 0 1 * *";
    "@yearly" = "0 0 1 1 *";
    "@annually" = "0 0 1 1 *";
  };
  given = splitAt "[[:space:]]+" text;
  words = if length given == 1 then splitAt " " (named.${head given} or invalid) else given;

  weekdayNames = splitAt " " "Sun Mon Tue Wed Thu Fri Sat";
  monthNames = splitAt " " "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec";
  letters = string: filter builtins.isString (concatMap (x: if builtins.isList x then x else [ ]) (builtins.split "(.)" string));
  lower = builtins.replaceStrings (letters "ABCDEFGHIJKLMNOPQRSTUVWXYZ") (letters "abcdefghijklmnopqrstuvwxyz");

  # The values from low to high that one field selects.
  field =
    index: low: high: names:
    let
      size = high - low + 1;
      wrap = n: if n > high then n - size else n; # also makes the weekday 7 a 0
      number =
        word:
        if match "[+]?[0-9]+" word != null then
          values.decimal (head (match "[+]?(.*)" word))
        else
          low + head (filter (i: lower (elemAt names i) == lower word) (range 0 (length names - 1)) ++ [ invalid ]);
      part =
        word:
        let
          parsed = values.orElse invalid (match "([^-/]+)(-([^-/]+))?(/([0-9]+))?" word);
          all = elem (head parsed) [ "*" "?" ];
          first = if all then low else number (head parsed);
          last =
            if elemAt parsed 2 != null then
              number (elemAt parsed 2)
            else if all || elemAt parsed 4 != null then
              (if names == weekdayNames then 7 else high)
            else
              first;
          step = values.decimal (values.orElse "1" (elemAt parsed 4));
          span = if last < first then last + size - first else last - first;
        in
        if step == 0 || span < 0 then invalid else genList (i: wrap (first + i * step)) (span / step + 1);
      selected = concatMap part (splitAt "," (if length words == 5 then elemAt words index else invalid));
    in
    rec {
      list = filter (n: elem n selected) (range low high);
      isFull = length list == size;
    };

  fields = {
    Minute = field 0 0 59 [ ];
    Hour = field 1 0 23 [ ];
    Day = field 2 1 31 [ ];
    Month = field 3 1 12 monthNames;
    Weekday = field 4 0 6 weekdayNames;
  };

  # Consecutive values become a range.
  systemdList =
    { list, isFull }:
    let
      pad = n: (if n < 10 then "0" else "") + toString n;
      endOf = n: if elem (n + 1) list then endOf (n + 1) else n;
      write = n: pad n + (if endOf n > n then "..${pad (endOf n)}" else "");
    in
    if isFull then "*" else concatStringsSep "," (map write (filter (n: !elem (n - 1) list) list));

  interval = concatStringsSep "" (builtins.tail given);
  days = match "([0-9]+)d" interval;
in
if given != [ ] && head given == "every" then
  { seconds = if days != null then 86400 * values.decimal (head days) else values.microseconds interval / values.second; }
else
  with fields;
  {
    onCalendar =
      (if Weekday.isFull then "" else concatStringsSep "," (map (elemAt weekdayNames) Weekday.list) + " ")
      + "*-${systemdList Month}-${systemdList Day} ${systemdList Hour}:${systemdList Minute}:00";
    calendarEntries = builtins.foldl' (
      entries: key:
      if fields.${key}.isFull then
        entries
      else
        concatMap (entry: map (n: entry // { ${key} = n; }) fields.${key}.list) entries
    ) [ { } ] (builtins.attrNames fields);
  }
