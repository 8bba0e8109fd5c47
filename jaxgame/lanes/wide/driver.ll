; Takes point after point through a loop. The functions that do its arithmetic are generated, and
; share all their values through the thread's memory; see _program.py.

; An array of 8-byte numbers for each point: its address, the bytes between points, its place in
; the thread's memory, its rows, the numbers in a row, and the bytes between rows in that memory.
%Column = type { ptr, i64, i64, i64, i64, i64 }
; The shared words (next point, stop flag), the number of points, and then the columns and their
; number for each of: inputs that all points share, other inputs, outputs, and a record.
%Job = type { ptr, i64, [4 x { ptr, i64 }] }

define internal i64 @word(ptr %base, i64 %bytes) {
  %at = getelementptr i8, ptr %base, i64 %bytes
  %value = load i64, ptr %at
  ret i64 %value
}

define i1 @interrupted(ptr %memory) {
  %at = getelementptr i8, ptr %memory, i64 $shared
  %shared = load ptr, ptr %at
  %flag.at = getelementptr i64, ptr %shared, i64 $stop
  %flag = load atomic i64, ptr %flag.at monotonic, align 8
  %stop = icmp ne i64 %flag, 0
  ret i1 %stop
}

; No library is linked, so this must not become a call of memcpy.
define internal void @copy_row(ptr noalias %to, ptr noalias %from, i64 %count) "no-builtins" {
entry:
  br label %body
body:
  %i = phi i64 [ 0, %entry ], [ %i.next, %body ]
  %source = getelementptr i64, ptr %from, i64 %i
  %target = getelementptr i64, ptr %to, i64 %i
  %value = load i64, ptr %source, align 1
  store i64 %value, ptr %target, align 1
  %i.next = add i64 %i, 1
  %more = icmp slt i64 %i.next, %count
  br i1 %more, label %body, label %exit
exit:
  ret void
}

; Copies the columns of one of the job's four groups, into memory or out of it. None is empty.
define internal void @copy(ptr %job, i64 %group, ptr %memory, i64 %point) noinline "no-builtins" {
entry:
  %inward = icmp slt i64 %group, 2
  %columns.at = getelementptr %Job, ptr %job, i64 0, i32 2, i64 %group
  %columns = load ptr, ptr %columns.at
  %count = call i64 @word(ptr %columns.at, i64 8)
  br label %test
test:
  %i = phi i64 [ 0, %entry ], [ %i.next, %row ]
  %more = icmp slt i64 %i, %count
  br i1 %more, label %column, label %exit
column:
  %this = getelementptr %Column, ptr %columns, i64 %i
  %i.next = add i64 %i, 1
  %base = load ptr, ptr %this
  %stride = call i64 @word(ptr %this, i64 8)
  %place = call i64 @word(ptr %this, i64 16)
  %rows = call i64 @word(ptr %this, i64 24)
  %length = call i64 @word(ptr %this, i64 32)
  %pitch = call i64 @word(ptr %this, i64 40)
  %offset = mul i64 %stride, %point
  %outside.first = getelementptr i8, ptr %base, i64 %offset
  %inside.first = getelementptr i8, ptr %memory, i64 %place
  br label %row
row:
  %r = phi i64 [ 0, %column ], [ %r.next, %row ]
  %outside = phi ptr [ %outside.first, %column ], [ %outside.next, %row ]
  %inside = phi ptr [ %inside.first, %column ], [ %inside.next, %row ]
  %from = select i1 %inward, ptr %outside, ptr %inside
  %to = select i1 %inward, ptr %inside, ptr %outside
  call void @copy_row(ptr %to, ptr %from, i64 %length)
  %outside.next = getelementptr i64, ptr %outside, i64 %length
  %inside.next = getelementptr i8, ptr %inside, i64 %pitch
  %r.next = add i64 %r, 1
  %rows.more = icmp slt i64 %r.next, %rows
  br i1 %rows.more, label %row, label %test
exit:
  ret void
}

define void @run(ptr %job, ptr %memory) {
entry:
  %shared = load ptr, ptr %job
  %shared.at = getelementptr i8, ptr %memory, i64 $shared
  store ptr %shared, ptr %shared.at
  %points = call i64 @word(ptr %job, i64 8)
  call void @copy(ptr %job, i64 0, ptr %memory, i64 0)
  br label %take
take:
  %point = atomicrmw add ptr %shared, i64 1 monotonic
  %real = icmp slt i64 %point, %points
  br i1 %real, label %begin, label %exit
begin:
  call void @copy(ptr %job, i64 1, ptr %memory, i64 %point)
  call void @prepare(ptr %memory)
  call void @start(ptr %memory)
  br label %look
look:
  %stop = call i1 @interrupted(ptr %memory)
  br i1 %stop, label %exit, label %examine
examine:
  call void @examine(ptr %memory)
  %review = call i64 @word(ptr %memory, i64 $review)
  switch i64 %review, label %reviewed [ $cases ]
$reviews
reviewed:
  %row = call i64 @word(ptr %memory, i64 $row)
  %recording = icmp ult i64 %row, $records
  br i1 %recording, label %record, label %recorded
record:
  call void @record(ptr %memory)
  %first.row = mul i64 %point, $records
  %table.row = add i64 %first.row, %row
  call void @copy(ptr %job, i64 3, ptr %memory, i64 %table.row)
  br label %recorded
recorded:
  %flag = call i64 @word(ptr %memory, i64 $done)
  %done = icmp ne i64 %flag, 0
  br i1 %done, label %finish, label %step
step:
  call void @step(ptr %memory)
  br label %look
finish:
  call void @finish(ptr %memory)
  call void @copy(ptr %job, i64 2, ptr %memory, i64 %point)
  br label %take
exit:
  ret void
}

$declarations
