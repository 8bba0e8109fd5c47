; Keeps every lane busy: hands a point to each free lane, and stores what finished lanes found.
;
; The lanes form $copies groups of $width. A group's memory is $slots slots, each with 8 bytes for
; every lane. Sets of lanes are bit masks. The functions that do a loop's arithmetic (@start,
; @steps, @review, @record, @done, @finish) are generated; see _vectorise.py.

; An array of 8-byte numbers, one for each point: address, bytes between points, and its slot.
%Column = type { ptr, i64, i64 }
; One thread's work: the shared words (next point, stop flag), the number of points, how many to
; take at once, input columns and their number, output columns and their number, the table of
; records, and the next and the end of the points that this thread has taken.
%Job = type { ptr, i64, i64, ptr, i64, ptr, i64, ptr, i64, i64 }

define internal i64 @word(ptr %job, i64 %field) {
  %at = getelementptr i64, ptr %job, i64 %field
  %value = load i64, ptr %at
  ret i64 %value
}

define internal ptr @cell(ptr %group, i64 %slot, i64 %lane) {
  %at = getelementptr [$width x i64], ptr %group, i64 %slot, i64 %lane
  ret ptr %at
}

define internal i64 @next_point(ptr %job) {
entry:
  %next.at = getelementptr %Job, ptr %job, i64 0, i32 8
  %end.at = getelementptr %Job, ptr %job, i64 0, i32 9
  %next = load i64, ptr %next.at
  %end = load i64, ptr %end.at
  %some = icmp slt i64 %next, %end
  br i1 %some, label %give, label %take
take:
  %shared = load ptr, ptr %job
  %batch = call i64 @word(ptr %job, i64 2)
  %first = atomicrmw add ptr %shared, i64 %batch monotonic
  %last = add i64 %first, %batch
  store i64 %last, ptr %end.at
  br label %give
give:
  %point = phi i64 [ %next, %entry ], [ %first, %take ]
  %after = add i64 %point, 1
  store i64 %after, ptr %next.at
  ret i64 %point
}

; Copies one point's inputs into a lane, or a lane's outputs out to its point.
define internal void @copy(ptr %job, i1 %inward, ptr %group, i64 %lane, i64 %point) {
entry:
  %field = select i1 %inward, i64 3, i64 5
  %columns.at = getelementptr i64, ptr %job, i64 %field
  %columns = load ptr, ptr %columns.at
  %count = call i64 @word(ptr %columns.at, i64 1)
  br label %test
test:
  %i = phi i64 [ 0, %entry ], [ %i.next, %body ]
  %more = icmp slt i64 %i, %count
  br i1 %more, label %body, label %exit
body:
  %column = getelementptr %Column, ptr %columns, i64 %i
  %base = load ptr, ptr %column
  %stride = call i64 @word(ptr %column, i64 1)
  %slot = call i64 @word(ptr %column, i64 2)
  %offset = mul i64 %stride, %point
  %outside = getelementptr i8, ptr %base, i64 %offset
  %inside = call ptr @cell(ptr %group, i64 %slot, i64 %lane)
  %from = select i1 %inward, ptr %outside, ptr %inside
  %to = select i1 %inward, ptr %inside, ptr %outside
  %value = load i64, ptr %from, align 1
  store i64 %value, ptr %to, align 1
  %i.next = add i64 %i, 1
  br label %test
exit:
  ret void
}

; Writes a row of the table for each of %lanes. Slot 0 holds the point, slot 1 the row.
define internal void @store_records(ptr %job, ptr %group, i64 %lanes) {
entry:
  %table.at = getelementptr %Job, ptr %job, i64 0, i32 7
  %table = load ptr, ptr %table.at
  br label %test
test:
  %left = phi i64 [ %lanes, %entry ], [ %rest, %value.test ]
  %more = icmp ne i64 %left, 0
  br i1 %more, label %body, label %exit
body:
  %lane = call i64 @llvm.cttz.i64(i64 %left, i1 true)
  %less = sub i64 %left, 1
  %rest = and i64 %left, %less
  %at = call ptr @cell(ptr %group, i64 0, i64 %lane)
  %point = load i64, ptr %at
  %row = call i64 @word(ptr %at, i64 $width)
  br label %value.test
value.test:
  %i = phi i64 [ 0, %body ], [ %i.next, %value ]
  %values.more = icmp slt i64 %i, $values
  br i1 %values.more, label %value, label %test
value:
  %slot = add i64 %i, 2
  %from = call ptr @cell(ptr %group, i64 %slot, i64 %lane)
  %number = load i64, ptr %from
  %to = getelementptr [$records x [$values x i64]], ptr %table, i64 %point, i64 %row, i64 %i
  store i64 %number, ptr %to
  %i.next = add i64 %i, 1
  br label %value.test
exit:
  ret void
}

; Stores the results of %lanes if %finished, gives them new points, and returns those that got one.
define internal i64 @refill(ptr %job, ptr %group, i64 %lanes, i1 %finished) {
entry:
  %points = call i64 @word(ptr %job, i64 1)
  br label %test
test:
  %left = phi i64 [ %lanes, %entry ], [ %rest, %ask ], [ %rest, %load ]
  %fresh = phi i64 [ 0, %entry ], [ %fresh, %ask ], [ %fresh.more, %load ]
  %more = icmp ne i64 %left, 0
  br i1 %more, label %body, label %filled
body:
  %lane = call i64 @llvm.cttz.i64(i64 %left, i1 true)
  %bit = shl i64 1, %lane
  %rest = xor i64 %left, %bit
  %point.at = call ptr @cell(ptr %group, i64 0, i64 %lane)
  br i1 %finished, label %store, label %ask
store:
  %old = load i64, ptr %point.at
  call void @copy(ptr %job, i1 false, ptr %group, i64 %lane, i64 %old)
  br label %ask
ask:
  %point = call i64 @next_point(ptr %job)
  %real = icmp slt i64 %point, %points
  br i1 %real, label %load, label %test
load:
  store i64 %point, ptr %point.at
  call void @copy(ptr %job, i1 true, ptr %group, i64 %lane, i64 %point)
  %fresh.more = or i64 %fresh, %bit
  br label %test
filled:
  call void @start(ptr %group, i64 %fresh)
  ret i64 %fresh
}

define internal i1 @stopped(ptr %job) {
  %shared = load ptr, ptr %job
  %at = getelementptr i64, ptr %shared, i64 16
  %flag = load atomic i64, ptr %at monotonic, align 8
  %stop = icmp ne i64 %flag, 0
  ret i1 %stop
}

; Reviews, records and finishes %lanes until each is ready to step. Returns those left empty.
define internal i64 @attend(ptr %job, ptr %group, i64 %lanes) {
entry:
  br label %test
test:
  %todo = phi i64 [ %lanes, %entry ], [ %fresh, %finish ]
  %empty = phi i64 [ 0, %entry ], [ %empty.more, %finish ]
  %none = icmp eq i64 %todo, 0
  %stop = call i1 @stopped(ptr %job)
  %leave = or i1 %none, %stop
  br i1 %leave, label %exit, label %body
body:
  call void @review(ptr %group, i64 %todo)
  %all.recording = call i64 @record(ptr %group)
  %recording = and i64 %all.recording, %todo
  call void @store_records(ptr %job, ptr %group, i64 %recording)
  %all.done = call i64 @done(ptr %group)
  %done = and i64 %all.done, %todo
  %any.done = icmp ne i64 %done, 0
  br i1 %any.done, label %finish, label %exit
finish:
  call void @finish(ptr %group)
  %fresh = call i64 @refill(ptr %job, ptr %group, i64 %done, i1 true)
  %unfilled = xor i64 %done, %fresh
  %empty.more = or i64 %empty, %unfilled
  br label %test
exit:
  ret i64 %empty
}

define void @run(ptr %job, ptr %memory) {
entry:
  br label %fill
fill:
  %k = phi i64 [ 0, %entry ], [ %k.next, %fill ]
  %filled = phi i64 [ 0, %entry ], [ %filled.more, %fill ]
  %group.k = getelementptr [$slots x [$width x i64]], ptr %memory, i64 %k
  %fresh = call i64 @refill(ptr %job, ptr %group.k, i64 $group_mask, i1 false)
  %shift.k = mul i64 %k, $width
  %placed = shl i64 %fresh, %shift.k
  %filled.more = or i64 %filled, %placed
  %k.next = add i64 %k, 1
  %more = icmp slt i64 %k.next, $copies
  br i1 %more, label %fill, label %test
test:
  %alive = phi i64 [ %filled.more, %fill ], [ %alive.less, %attend ], [ %alive, %step ]
  %waiting = phi i64 [ %filled.more, %fill ], [ %waiting.less, %attend ], [ %halted, %step ]
  %any.waiting = icmp ne i64 %waiting, 0
  br i1 %any.waiting, label %attend, label %ready
attend:
  %lane = call i64 @llvm.cttz.i64(i64 %waiting, i1 true)
  %g = udiv i64 %lane, $width
  %shift = mul i64 %g, $width
  %group = getelementptr [$slots x [$width x i64]], ptr %memory, i64 %g
  %lowered = lshr i64 %waiting, %shift
  %lanes = and i64 %lowered, $group_mask
  %empty = call i64 @attend(ptr %job, ptr %group, i64 %lanes)
  %served = shl i64 %lanes, %shift
  %waiting.less = xor i64 %waiting, %served
  %lost = shl i64 %empty, %shift
  %alive.less = xor i64 %alive, %lost
  br label %test
ready:
  %none = icmp eq i64 %alive, 0
  %stop = call i1 @stopped(ptr %job)
  %leave = or i1 %none, %stop
  br i1 %leave, label %exit, label %step
step:
  %halted = call i64 @steps(ptr %memory, i64 %alive)
  br label %test
exit:
  ret void
}

declare i64 @llvm.cttz.i64(i64, i1)
