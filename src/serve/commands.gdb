# The prompt's commands under their plain names, for `prep-gdb gdb`.
set $prep_gdb_confirms = $_gdb_setting("confirm")
set confirm off
define goto
  if $argc == 0
    monitor and-report goto
  else
    monitor and-report goto $arg0
  end
  continue
end
document goto
Go to switch N, to the `end` just before the failure or exit, or to the `race`.
Usage: goto N|end|race
end
define back
  if $argc == 0
    monitor and-report back
  else
    monitor and-report back $arg0
  end
  continue
end
document back
Go back N switches.
Usage: back [N]
end
define next-switch
  if $argc == 0
    monitor and-report next-switch
  else
    monitor and-report next-switch $arg0
  end
  continue
end
document next-switch
Go on N switches.
Usage: next-switch [N]
end
define switch
  if $argc == 0
    monitor and-report switch
  else
    monitor and-report switch $arg0
  end
  continue
end
document switch
Leave the schedule: thread T runs next.
Usage: switch T
end
define info schedule
  monitor info schedule
end
document info schedule
Where the run is in its schedule, what comes next, and what each thread waits for.
end
define save
  if $argc == 0
    monitor save
  else
    monitor save $arg0
  end
end
document save
Write the run so far, experiments included, as a schedule.
Usage: save FILE
end
define bookmark
  monitor bookmark
end
document bookmark
Mark this instruction of the run, for `goto-bookmark N`.
end
define goto-bookmark
  if $argc == 0
    monitor and-report goto-bookmark
  else
    monitor and-report goto-bookmark $arg0
  end
  continue
end
document goto-bookmark
Return to a bookmark. Usage: goto-bookmark N
end
define info bookmarks
  monitor info bookmarks
end
define delete bookmark
  monitor delete bookmark $arg0
end
define checkpoint
  monitor checkpoint
end
document checkpoint
Mark this instruction of the run, for `restart N`.
end
define restart
  if $argc == 0
    monitor and-report restart
  else
    monitor and-report restart $arg0
  end
  continue
end
document restart
Return to a checkpoint. Usage: restart N
end
define info checkpoints
  monitor info checkpoints
end
define delete checkpoint
  monitor delete checkpoint $arg0
end
if $prep_gdb_confirms
  set confirm on
end
