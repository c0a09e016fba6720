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
if $prep_gdb_confirms
  set confirm on
end
